//! The bytes of a `.sig` file: an OpenSSH signature, and then the statement that it signs.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use humantime::{format_rfc3339_seconds, parse_rfc3339};
use mupir_core::LibraryId;
use ssh_key::{HashAlg, LineEnding, PrivateKey, SshSig};

use super::key::PublisherKey;

/// No signature that the key has made for another purpose can pass for one of a library.
const NAMESPACE: &str = "mupir-library";
const ARMOR_END: &str = "-----END SSH SIGNATURE-----\n";
const VERSION: u32 = 1;
const NAME_BYTES: usize = 200;
/// A signature is warned of from this long before it expires.
const WARNING_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// What a publisher has said of a library, with a signature that holds.
#[derive(Clone, PartialEq, Eq)]
pub struct Signature {
    statement: Statement,
    key: PublisherKey,
    bytes: Bytes,
}

/// What a publisher signs.
#[derive(Clone, PartialEq, Eq)]
pub struct Statement {
    /// It stays the same through updates.
    pub name: String,
    /// It rises with each update and each renewal.
    pub serial: u64,
    /// The version that it is for.
    pub library: LibraryId,
    /// Only whole seconds are signed.
    pub expiry: Option<SystemTime>,
}

/// Bytes that are not a signature, or a statement that cannot be signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum SignatureError {
    #[error("it is not the signature of a library")]
    Malformed,
    #[error("it has format version {0}, and needs a newer mupir")]
    Version(u32),
    #[error("its statement is not the one that was signed")]
    Altered,
    #[error("its key is not an Ed25519 key")]
    Key,
    #[error(
        "a library's name has 1 to {NAME_BYTES} bytes, no control character, and no space at either end"
    )]
    Name,
}

impl Signature {
    /// How its file starts.
    #[doc(hidden)]
    pub const MAGIC: &[u8] = b"-----BEGIN SSH SIGNATURE-----\n";
    /// None is longer.
    #[doc(hidden)]
    pub const MOST_BYTES: usize = 4096;

    /// The library's name, which stays the same through updates.
    pub fn name(&self) -> &str {
        &self.statement.name
    }

    /// It rises with each update and each renewal.
    pub fn serial(&self) -> u64 {
        self.statement.serial
    }

    /// The version of the library that it is for.
    pub fn library(&self) -> LibraryId {
        self.statement.library
    }

    /// When it expires, if it does.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.statement.expiry
    }

    /// The fingerprint of its key, as `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.key.to_string()
    }

    /// Whether it has expired, by this host's clock.
    pub fn is_expired(&self) -> bool {
        self.expiry().is_some_and(|expiry| SystemTime::now() >= expiry)
    }

    /// Whether it has expired, or will within a week.
    pub fn needs_renewal(&self) -> bool {
        self.expiry().is_some_and(|expiry| SystemTime::now() + WARNING_TIME >= expiry)
    }

    /// Checks `bytes` against the key that they name. That says nothing of whose key it is.
    #[doc(hidden)]
    pub fn parse(bytes: &[u8]) -> Result<Self, SignatureError> {
        if bytes.len() > Self::MOST_BYTES || !bytes.starts_with(Self::MAGIC) {
            return Err(SignatureError::Malformed);
        }
        let text = str::from_utf8(bytes).map_err(|_| SignatureError::Malformed)?;
        let end = text.find(ARMOR_END).ok_or(SignatureError::Malformed)? + ARMOR_END.len();
        let (armor, signed) = text.split_at(end);
        let statement = Statement::parse(signed)?;
        let proof = SshSig::from_pem(armor).map_err(|_| SignatureError::Malformed)?;
        let key = PublisherKey::new(proof.public_key()).ok_or(SignatureError::Key)?;
        if key.openssh().verify(NAMESPACE, signed.as_bytes(), &proof).is_err() {
            return Err(SignatureError::Altered);
        }
        Ok(Self { statement, key, bytes: Bytes::copy_from_slice(bytes) })
    }

    /// Of those `offered` that hold and are for `library`, the one with the highest serial.
    #[doc(hidden)]
    pub fn latest(library: LibraryId, offered: &[Bytes]) -> Option<Self> {
        let sound = offered.iter().filter_map(|bytes| Self::parse(bytes).ok());
        sound.filter(|one| one.library() == library).max_by_key(Self::serial)
    }

    /// Those of its file.
    #[doc(hidden)]
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(super) fn key(&self) -> &PublisherKey {
        &self.key
    }
}

impl Statement {
    /// Signs it with `key`, which must not be encrypted.
    pub fn sign(&self, key: &PrivateKey) -> Result<Signature, SignatureError> {
        Self::check_name(&self.name)?;
        let text = self.text();
        let proof = key.sign(NAMESPACE, HashAlg::Sha512, text.as_bytes());
        let armor = proof
            .and_then(|proof| proof.to_pem(LineEnding::LF))
            .map_err(|_| SignatureError::Key)?;
        Signature::parse((armor + &text).as_bytes())
    }

    /// Fails unless a library may have `name`.
    pub fn check_name(name: &str) -> Result<(), SignatureError> {
        let is_plain = name.trim() == name && !name.contains(char::is_control);
        if is_plain && (1..=NAME_BYTES).contains(&name.len()) {
            Ok(())
        } else {
            Err(SignatureError::Name)
        }
    }

    fn text(&self) -> String {
        let Self { name, serial, library, expiry } = self;
        let mut text =
            format!("mupir-statement {VERSION}\nname {name}\nserial {serial}\nid {library}\n");
        if let Some(expiry) = expiry {
            text += &format!("expires {}\n", format_rfc3339_seconds(*expiry));
        }
        text
    }

    /// It takes only the one text that a statement has.
    fn parse(text: &str) -> Result<Self, SignatureError> {
        let mut lines = text.lines();
        match field(&mut lines, "mupir-statement").and_then(|version| version.parse().ok()) {
            Some(VERSION) => {}
            Some(later) => return Err(SignatureError::Version(later)),
            None => return Err(SignatureError::Malformed),
        }
        match Self::parse_fields(lines) {
            Some(statement) if statement.text() == text => Ok(statement),
            _ => Err(SignatureError::Malformed),
        }
    }

    fn parse_fields(mut lines: std::str::Lines<'_>) -> Option<Self> {
        let name = field(&mut lines, "name")?;
        Self::check_name(name).ok()?;
        let serial = field(&mut lines, "serial")?.parse().ok()?;
        let library = LibraryId(blake3::Hash::from_hex(field(&mut lines, "id")?).ok()?.into());
        let expiry = match field(&mut lines, "expires") {
            Some(time) if time.is_ascii() => Some(parse_rfc3339(time).ok()?),
            _ => None,
        };
        Some(Self { name: name.to_owned(), serial, library, expiry })
    }
}

/// The value on the next of `lines`, if that has this `key`.
fn field<'a>(lines: &mut std::str::Lines<'a>, key: &str) -> Option<&'a str> {
    lines.next()?.strip_prefix(key)?.strip_prefix(' ')
}

/// As in `"docs", serial 3, which expires at 2030-01-31T12:00:00Z`.
impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, serial {}, which ", self.name(), self.serial())?;
        match self.expiry().map(format_rfc3339_seconds) {
            Some(time) if self.is_expired() => write!(f, "expired at {time}"),
            Some(time) => write!(f, "expires at {time}"),
            None => f.write_str("never expires"),
        }
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signature({self})")
    }
}
