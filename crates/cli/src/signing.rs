//! Signing a pack, for `pack --sign` and `sign`.

use std::fs::File;
use std::io::{BufRead, IsTerminal, Read, Write, stdin};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mupir_client::Signature;
use mupir_client::internal::Output;
use mupir_core::LibraryId;
use mupir_wire::internal::{Statement, read_signature, signature_path};
use serde_json::{Value, json};
use ssh_key::{Algorithm, PrivateKey};
use zeroize::Zeroizing;

use crate::flags::long_duration;
use crate::process::Usage;
use crate::show;
use crate::signals::detached;

/// No key file, and no passphrase, is longer.
const MOST_BYTES: u64 = 64 << 10;
const MAKE_A_KEY: &str = "give a private key that `ssh-keygen -t ed25519` made";

/// What a signature says, beside the library's id.
#[derive(clap::Args, Clone)]
pub(crate) struct StatementFlags {
    /// Let the signature expire after this time, as in 30d, so that users notice if updates are withheld [default:
    /// never]
    #[arg(long, value_name = "TIME", value_parser = lifetime, requires = "key")]
    valid_for: Option<Duration>,
    /// The library's name, which users remember [default: that of the earlier signature, or else the pack's]
    #[arg(long, value_name = "NAME", value_parser = name, requires = "key")]
    name: Option<String>,
    /// The signature's serial, in case the earlier one is lost [default: one more than the earlier one's]
    #[arg(long, value_name = "NUMBER", requires = "key")]
    serial: Option<u64>,
}

/// All that is needed to sign one pack but its id.
pub(crate) struct Signer {
    key: PrivateKey,
    path: PathBuf,
    name: String,
    serial: u64,
    valid_for: Option<Duration>,
    earlier: Option<Signature>,
}

/// A signature that has been written.
pub(crate) struct Signed {
    signature: Signature,
    path: PathBuf,
}

impl Signer {
    /// Gets ready to sign `pack`, which follows the pack `from`. Whatever can be wrong with the key or the earlier
    /// signatures shows now, and not after the packing.
    pub(crate) async fn new(
        key: &Path,
        flags: StatementFlags,
        pack: &Path,
        from: Option<&Path>,
    ) -> Result<Self> {
        let path = signature_path(pack);
        drop(Output::create(&path, true)?);
        let replaced = read_earlier(&path, &flags)?;
        let followed = match from {
            Some(from) => read_earlier(&signature_path(from), &flags)?,
            None => None,
        };
        let highest = replaced.iter().chain(&followed).map(Signature::serial).max();
        let serial = match (flags.serial, highest) {
            (Some(serial), Some(highest)) if serial <= highest => {
                bail!(Usage(format!(
                    "users refuse a serial that has not risen; give more than {highest}"
                )))
            }
            (Some(serial), _) => serial,
            (None, highest) => highest.unwrap_or(0).checked_add(1).context(
                "the serials are used up; move the earlier signature away, and sign with a new key",
            )?,
        };
        if let (Some(from), None, None) = (from, highest, flags.serial) {
            show::note(format!(
                "warning: there is no {:?}, so the serial starts at 1; if users have seen a signature, give a \
                 higher --serial",
                signature_path(from)
            ));
        }
        let earlier = followed.or(replaced);
        let name = match (flags.name, &earlier) {
            (Some(name), _) => name,
            (None, Some(earlier)) => earlier.name().to_owned(),
            (None, None) => name(&pack.file_stem().unwrap_or_default().to_string_lossy())
                .map_err(|cause| Usage(format!("{cause}; give --name")))?,
        };
        let key = key.to_owned();
        let key = detached(move || read_key(&key)).await?;
        Ok(Self { key, path, name, serial, valid_for: flags.valid_for, earlier })
    }

    /// Signs the pack, which has `library`.
    pub(crate) fn sign(self, library: LibraryId) -> Result<Signed> {
        let Self { key, path, name, serial, valid_for, earlier } = self;
        let expiry = valid_for.map(|time| SystemTime::now() + time);
        let signature = Statement { name, serial, library, expiry }.sign(&key)?;
        let output = Output::create(&path, true)?;
        output.file().write_all(signature.bytes()).map_err(|error| output.failed(error))?;
        output.commit()?;
        if let Some(earlier) = earlier {
            warn_of_changes(&earlier, &signature);
        }
        Ok(Signed { signature, path })
    }
}

impl Signed {
    pub(crate) fn json(&self) -> Value {
        let Self { signature, path } = self;
        json!({
            "path": path.to_string_lossy(),
            "name": signature.name(),
            "serial": signature.serial(),
            "expires": signature.expiry().map(|time| humantime::format_rfc3339_seconds(time).to_string()),
            "key": signature.fingerprint(),
        })
    }

    pub(crate) fn text(&self) -> String {
        format!(
            "{}: signed as {}\nIts key is {}.\n\
             Each operator keeps that file beside the pack, under the pack's name and .sig.\n\
             Users give the public key to --publisher.",
            show::quote(self.path.display()),
            self.signature,
            self.signature.fingerprint(),
        )
    }
}

/// Says so if the `pack` that is written without a signature follows one that had one.
pub(crate) fn warn_if_left_unsigned(pack: &Path, from: Option<&Path>, library: LibraryId) {
    let read = |pack: &Path| Signature::parse(&read_signature(&signature_path(pack)).ok()??).ok();
    let own = read(pack);
    if own.as_ref().is_some_and(|own| own.library() == library) {
        return;
    }
    if own.is_some() || from.and_then(read).is_some() {
        let from = from.map(|from| format!(" --from {}", show::quote(from.display())));
        show::note(format!(
            "warning: the earlier library was signed, and users who trust its key refuse this one until you run:\n  \
             mupir sign {} --key KEY{}",
            show::quote(pack.display()),
            from.unwrap_or_default(),
        ));
    }
}

fn warn_of_changes(earlier: &Signature, new: &Signature) {
    if earlier.name() != new.name() {
        show::note(format!(
            "warning: the name was {:?}, and users who have seen that must give --expect-name",
            earlier.name()
        ));
    }
    if earlier.fingerprint() != new.fingerprint() {
        show::note(format!(
            "warning: the earlier key was {}, and users must trust the new one with --publisher",
            earlier.fingerprint()
        ));
    }
    if earlier.expiry().is_some() && new.expiry().is_none() {
        show::note(
            "warning: the earlier signature had an expiry, and this one has none; give --valid-for to keep one",
        );
    }
}

/// The signature at `path`. One that cannot be read is passed over only if `flags` have the serial.
fn read_earlier(path: &Path, flags: &StatementFlags) -> Result<Option<Signature>> {
    let cause = match read_signature(path) {
        Ok(None) => return Ok(None),
        Ok(Some(bytes)) => match Signature::parse(&bytes) {
            Ok(signature) => return Ok(Some(signature)),
            Err(error) => error.to_string(),
        },
        Err(error) => error.to_string(),
    };
    ensure!(
        flags.serial.is_some(),
        "cannot go on from {path:?}: {cause}; restore it, or give --serial and --name to do without it"
    );
    Ok(None)
}

/// It asks for the passphrase, if the key has one. It blocks.
fn read_key(path: &Path) -> Result<PrivateKey> {
    let mut text = Zeroizing::new(Vec::with_capacity(MOST_BYTES as usize));
    File::open(path)
        .and_then(|file| file.take(MOST_BYTES).read_to_end(&mut text))
        .map_err(|error| anyhow!("cannot read the key {path:?}: {error}; check the path"))?;
    ensure!(!text.starts_with(b"ssh-"), "{path:?} is a public key; give the private one beside it");
    let key = PrivateKey::from_openssh(&*text)
        .map_err(|_| anyhow!("{path:?} is not an Ed25519 private key of OpenSSH; {MAKE_A_KEY}"))?;
    ensure!(
        key.algorithm() == Algorithm::Ed25519,
        "{path:?} is a key of the kind {}; {MAKE_A_KEY}",
        key.algorithm()
    );
    if !key.is_encrypted() {
        return Ok(key);
    }
    let passphrase = ask_passphrase(path)
        .map_err(|error| anyhow!("cannot read the passphrase of {path:?}: {error}"))?;
    ensure!(
        !passphrase.is_empty(),
        "the key {path:?} has a passphrase; type it at a terminal, or give it on standard input"
    );
    key.decrypt(passphrase.as_bytes()).map_err(|_| {
        anyhow!("the passphrase does not open the key {path:?}; run the command again")
    })
}

/// From the terminal, with no echo, or else the first line of standard input.
fn ask_passphrase(key: &Path) -> std::io::Result<Zeroizing<String>> {
    if stdin().is_terminal() {
        return rpassword::prompt_password(format!("Passphrase for {key:?}: ")).map(Zeroizing::new);
    }
    let mut line = Zeroizing::new(String::with_capacity(MOST_BYTES as usize));
    stdin().lock().take(MOST_BYTES).read_line(&mut line)?;
    let length = line.trim_end_matches(['\r', '\n']).len();
    line.truncate(length);
    Ok(line)
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    // A bare number would be seconds, where days are meant.
    let has_unit = text.parse::<f64>().is_err();
    let time = long_duration(text).ok().filter(|time| has_unit && time.as_secs() > 0);
    time.ok_or("write a time from a second to a year, with its unit, as in 30d")
}

fn name(text: &str) -> Result<String, String> {
    Statement::check_name(text).map(|()| text.to_owned()).map_err(|error| error.to_string())
}
