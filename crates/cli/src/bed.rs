//! What `demo` and `measure` share: database processes on loopback, and a whole round against them.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, anyhow, bail};
use mupir_client::{Address, Databases, Entry, Options, Plan, Report, Settings, Target, Want};
use mupir_core::Site;
use mupir_wire::internal::blocking;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::commands::{pack, sample};
use crate::report;

/// The library and the site to try.
#[derive(clap::Args)]
pub(crate) struct BedFlags {
    /// A folder or a packed library; without it, sample files are made
    #[arg(long, value_name = "DIR", conflicts_with_all = ["messages", "message_size"])]
    pub(crate) library: Option<PathBuf>,
    #[command(flatten)]
    sample: sample::Shape,
    /// Database processes to start
    #[arg(long, value_name = "N", default_value = "2")]
    databases: u32,
    /// Users of the site
    #[arg(long, value_name = "KU", default_value = "3")]
    pub(crate) users: u32,
}

/// Databases, and a folder for caches and outputs. Dropping it ends the first and removes the other.
pub(crate) struct Bed {
    addresses: Vec<Address>,
    options: Options,
    /// The folder that was packed, to compare the outputs with.
    originals: Option<PathBuf>,
    _processes: Vec<Child>,
    scratch: TempDir,
}

/// One round with its prefetches.
pub(crate) struct Trial {
    pub(crate) plan: Plan,
    pub(crate) report: Report,
    /// Wire bytes down, for all users' caches and one manifest.
    pub(crate) prefetch_bytes: u64,
}

impl Bed {
    pub(crate) async fn start(flags: &BedFlags) -> Result<Self> {
        Site::new(flags.sample.messages, flags.users, flags.databases)?;
        let scratch = scratch()?;
        let source = flags.library.clone().unwrap_or_else(|| scratch.path().join("sample"));
        if flags.library.is_none() {
            sample::write(&source, flags.sample, false).await?;
        }
        let (mut packed, mut originals) = (source.clone(), None);
        if source.is_dir() {
            packed = scratch.path().join("library");
            pack::to_path(&source, &packed, false).await?;
            originals = Some(source);
        }
        let (mut addresses, mut processes) = (Vec::new(), Vec::new());
        for _ in 0..flags.databases {
            let (address, process) = database(&packed).await?;
            addresses.push(address);
            processes.push(process);
        }
        Ok(Self {
            addresses,
            options: Options::default(),
            originals,
            _processes: processes,
            scratch,
        })
    }

    /// Databases that others run.
    pub(crate) fn at(addresses: Vec<Address>, options: Options) -> Result<Self> {
        Ok(Self {
            addresses,
            options,
            originals: None,
            _processes: Vec::new(),
            scratch: scratch()?,
        })
    }

    pub(crate) async fn connect(&self) -> Result<Databases> {
        Ok(Databases::connect(&self.addresses, &self.options).await?)
    }

    /// Fills every user's cache, and fetches a file for each, spread evenly over the library.
    pub(crate) async fn trial(
        &self,
        settings: &Settings,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Trial> {
        let folder = tempfile::tempdir_in(self.scratch.path())?;
        let databases = self.connect().await?;
        let entries: Result<Vec<Entry>, _> = databases.manifest().await?.entries().collect();
        let (entries, users) = (entries?, settings.users);
        let (mut wants, mut plan) = (Vec::new(), None);
        for user in 1..=users {
            progress(u64::from(user) - 1, users.into());
            let path = folder.path().join(format!("user-{user}"));
            let cache = databases.prefetch(settings, user, path.with_extension("cache")).await?;
            let entry = &entries[(user as usize - 1) * entries.len() / users as usize];
            wants.push(Want::new(&cache, &entry.name, Target::File(path)));
            plan = Some(cache.plan().clone());
        }
        let [_, prefetch_bytes, _] = report::totals(&databases.traffic());
        let report = self.connect().await?.round(&wants).await?;
        if let Some(originals) = self.originals.clone() {
            let files = report.files.clone();
            blocking(move || {
                files.iter().try_for_each(|file| compare(&originals.join(&file.name), &file.path))
            })
            .await?;
        }
        Ok(Trial { plan: plan.expect("the round had a user"), report, prefetch_bytes })
    }
}

/// A temporary folder that only its owner can read.
pub(crate) fn scratch() -> Result<TempDir> {
    let folder = tempfile::Builder::new()
        .prefix("mupir-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir();
    folder.map_err(|error| anyhow!("cannot make a temporary folder: {error}; set TMPDIR"))
}

/// Starts `mupir serve`. It watches its standard input, so it ends even if this process is killed.
async fn database(library: &Path) -> Result<(Address, Child)> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["serve", "--listen", "127.0.0.1:0", "--until-input-ends", "--"]).arg(library);
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MUPIR_"))
    {
        command.env_remove(name);
    }
    command
        .env("RUST_LOG", "off")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut process = command.kill_on_drop(true).spawn()?;
    let mut line = String::new();
    BufReader::new(process.stdout.as_mut().expect("it is piped")).read_line(&mut line).await?;
    if let Some(address) = line.strip_prefix("listening on ") {
        return Ok((address.parse()?, process));
    }
    let said = String::from_utf8_lossy(&process.wait_with_output().await?.stderr).into_owned();
    bail!("a database did not start: {}", said.trim().trim_start_matches("error: "))
}

fn compare(original: &Path, retrieved: &Path) -> Result<()> {
    let hash = |path: &Path| Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize());
    let same: std::io::Result<bool> =
        hash(original).and_then(|first| Ok(first == hash(retrieved)?));
    match same {
        Ok(true) => Ok(()),
        _ => bail!("{original:?} differs from the file retrieved; check that nothing writes to it"),
    }
}
