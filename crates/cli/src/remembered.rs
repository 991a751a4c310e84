//! The servers that a cache was filled from, which are kept beside it in `CACHE.servers`.
//!
//! It is a JSON object. Its first key, `mupir_servers`, has its version. The others are `databases`,
//! `coordinator`, `ca`, `client_cert` and `client_key`.

use std::io::Write;
use std::path::{Path, PathBuf, absolute};

use anyhow::{Result, anyhow, ensure};
use mupir_client::internal::{Output, beside};
use serde::{Deserialize, Serialize};

const SUFFIX: &str = ".servers";
const VERSION: u32 = 1;
/// How the file starts, so that a later one may replace it.
const MAGIC: &[u8] = b"{\n  \"mupir_servers\":";

/// It has no place for `--insecure`, which must be asked for each time.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Remembered {
    #[serde(rename = "mupir_servers")]
    version: u32,
    pub(crate) databases: Vec<String>,
    pub(crate) coordinator: Option<String>,
    pub(crate) ca: Option<PathBuf>,
    pub(crate) client_cert: Option<PathBuf>,
    pub(crate) client_key: Option<PathBuf>,
}

impl Remembered {
    pub(crate) fn path(cache: &Path) -> PathBuf {
        beside(cache, SUFFIX)
    }

    /// What the cache at `cache` remembers, if anything.
    pub(crate) fn read(cache: &Path) -> Result<Option<Self>> {
        let path = Self::path(cache);
        if !path.is_file() {
            return Ok(None);
        }
        match Self::parse(&path) {
            Ok(read) => Ok(Some(read)),
            Err(cause) => Err(anyhow!("cannot use {path:?}: {cause}; give --db or --coordinator")),
        }
    }

    fn parse(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let read: Self = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        ensure!(read.version == VERSION, "it needs a newer mupir");
        Ok(read)
    }

    pub(crate) fn write(mut self, cache: &Path, force: bool) -> Result<()> {
        self.version = VERSION;
        for path in
            [&mut self.ca, &mut self.client_cert, &mut self.client_key].into_iter().flatten()
        {
            *path = absolute(&path)?;
        }
        let output = Output::replacing(&Self::path(cache), force, MAGIC)?;
        writeln!(output.file(), "{}", serde_json::to_string_pretty(&self)?)
            .map_err(|error| output.failed(error))?;
        Ok(output.commit()?)
    }
}
