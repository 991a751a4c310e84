//! The file that remembers a publisher: the keys that are trusted, and the latest signature that was taken.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::distrust::Distrust;
use super::file::read_signature;
use super::key::PublisherKey;
use super::signed::Signature;
use crate::files::UNFINISHED;

const MAGIC: &str = "mupir-publisher ";
const VERSION: &str = "1";
const DAMAGED: &str = "it is damaged";

#[derive(Clone, PartialEq)]
pub(super) struct Record {
    /// There is at least one.
    pub(super) keys: Vec<PublisherKey>,
    /// It has the library's name, and the highest serial.
    pub(super) signature: Signature,
}

impl Record {
    /// The record at `path`, if there is one. It blocks.
    pub(super) fn read(path: &Path) -> Result<Option<Self>, Distrust> {
        let unusable = |cause: String| Distrust::Record(path.into(), cause);
        let bytes = read_signature(path).map_err(|error| unusable(error.to_string()))?;
        bytes.map(|bytes| Self::parse(&bytes)).transpose().map_err(|cause| unusable(cause.into()))
    }

    /// Replaces the file at `path`, in one step that outlasts a power cut. It blocks.
    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(Path::new("/"));
        fs::create_dir_all(folder)?;
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(UNFINISHED.0)
            .suffix(UNFINISHED.1)
            .permissions(Permissions::from_mode(0o644));
        let mut file = builder.tempfile_in(folder)?;
        writeln!(file, "{MAGIC}{VERSION}")?;
        for key in &self.keys {
            writeln!(file, "{}", key.line())?;
        }
        writeln!(file)?;
        file.write_all(self.signature.bytes())?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        // Some file systems cannot do that.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    }

    fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        let text = str::from_utf8(bytes).ok().and_then(|text| text.strip_prefix(MAGIC));
        let (version, rest) = text.and_then(|text| text.split_once('\n')).ok_or(DAMAGED)?;
        if version != VERSION {
            return Err("it needs a newer mupir");
        }
        let (keys, signature) = rest.split_once("\n\n").ok_or(DAMAGED)?;
        Ok(Self {
            keys: PublisherKey::parse_all(keys).map_err(|_| DAMAGED)?,
            signature: Signature::parse(signature.as_bytes()).map_err(|_| DAMAGED)?,
        })
    }
}
