//! A user's cache file. `docs/formats.md` describes the bytes.

use std::fmt;
use std::fs::{self, File};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mupir_core::internal::Reader;
use mupir_core::{LibraryId, Manifest, Plan};
use mupir_wire::internal::map;

use crate::error::{CacheError, Error, ServerError};
use crate::user::names::{self, Found};

pub(crate) const MAGIC: &[u8; 8] = b"MUPIRCAC";
/// A cache has the version of its plan, so that the first release reads all that it can use.
const VERSIONS: RangeInclusive<u32> = 1..=2;

/// One user's cache: its site's plan, the manifest, and its packets. It is mapped, not read, so
/// opening and cloning cost the same at any size.
#[derive(Clone)]
pub struct Cache {
    pub(crate) path: PathBuf,
    pub(crate) header: Header,
    pub(crate) manifest: Manifest,
    /// For each segment, the packets and their hash.
    pub(crate) segments: Vec<(Bytes, Bytes)>,
}

/// What a cache was filled for.
#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) library: LibraryId,
    pub(crate) plan: Plan,
    /// From 0.
    pub(crate) user: u32,
    /// The settings as typed, for the command that fills it again.
    pub(crate) memory: String,
    pub(crate) scheme: String,
}

impl Cache {
    /// Opens a file made by a prefetch, and checks its header and length.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let open = || {
            // Opening a pipe would wait for a writer.
            if !fs::metadata(path).map_err(CacheError::Read)?.is_file() {
                return Err(CacheError::Foreign);
            }
            let bytes = File::open(path).and_then(|file| map(&file)).map_err(CacheError::Read)?;
            Self::parse(path, bytes)
        };
        open().map_err(|fault| Error::Cache(path.into(), fault))
    }

    /// Its user, from 1.
    pub fn user(&self) -> u32 {
        self.header.user + 1
    }

    /// Its site's plan.
    pub fn plan(&self) -> &Plan {
        &self.header.plan
    }

    /// The manifest of the library that it was filled from.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Reads the whole file, and checks it against its hashes. A round does this only after a
    /// failure, to find who is at fault.
    pub fn verify(&self) -> Result<(), Error> {
        if self.manifest.id() != self.header.library {
            return Err(self.fault(CacheError::Damaged("its manifest does not match its id")));
        }
        if self.segments.iter().any(|(packets, hash)| blake3::hash(packets) != **hash) {
            return Err(self.fault(CacheError::Damaged("its packets do not match their checksum")));
        }
        Ok(())
    }

    /// The memory and scheme that it was filled with, as the command line takes them.
    #[doc(hidden)]
    pub fn settings(&self) -> (&str, &str) {
        (&self.header.memory, &self.header.scheme)
    }

    /// Reads the stored form.
    #[doc(hidden)]
    pub fn parse(path: &Path, bytes: Bytes) -> Result<Self, CacheError> {
        let mut reader = Reader(bytes.strip_prefix(MAGIC).ok_or(CacheError::Foreign)?);
        if let Some(version) = reader.u32().filter(|version| !VERSIONS.contains(version)) {
            return Err(CacheError::Version(version));
        }
        let mut read = || {
            let (library, user) = (LibraryId(reader.array()?), reader.u32()?);
            let manifest_bytes = reader.u64()?;
            let mut field = || reader.u32().and_then(|length| reader.take(length.into()));
            let (plan, memory, scheme) = (field()?, field()?, field()?);
            let checksum = blake3::hash(&bytes[..bytes.len() - reader.0.len()]);
            (checksum == reader.array::<32>()?).then_some(())?;
            let text = |bytes: &[u8]| str::from_utf8(bytes).ok().map(str::to_owned);
            let plan = Plan::from_bytes(plan).filter(|plan| user < plan.site().users())?;
            let header =
                Header { library, plan, user, memory: text(memory)?, scheme: text(scheme)? };
            Some((header, manifest_bytes))
        };
        let (header, length) = read().ok_or(CacheError::Damaged("its header fails its checks"))?;
        let manifest = reader.take(length).ok_or(CacheError::Damaged("it is cut short"))?;
        let manifest = Manifest::open(bytes.slice_ref(manifest)).ok().filter(|m| header.fits(m));
        let manifest = manifest.ok_or(CacheError::Damaged("its manifest does not fit its plan"))?;
        Self::assemble(path, header, manifest, bytes.slice_ref(reader.0))
    }

    /// `rest` is all that follows the manifest.
    pub(crate) fn assemble(
        path: &Path,
        header: Header,
        manifest: Manifest,
        mut rest: Bytes,
    ) -> Result<Self, CacheError> {
        let (parts, packet_bytes) = (header.plan.parts(), header.plan.cache_bytes());
        if rest.len() as u64 != packet_bytes + 32 * parts.len() as u64 {
            return Err(CacheError::Damaged("it has the wrong length"));
        }
        let mut hashes = rest.split_off(packet_bytes as usize);
        let segments = parts
            .iter()
            .map(|part| (rest.split_to(part.cache_bytes() as usize), hashes.split_to(32)));
        let segments = segments.collect();
        Ok(Self { path: path.into(), header, manifest, segments })
    }

    /// The cache of a plan with M = 0, which needs no file.
    pub(crate) fn empty(header: Header, manifest: Manifest) -> Self {
        let nothing = (Bytes::new(), blake3::hash(&[]).as_bytes().to_vec().into());
        let segments = vec![nothing; header.plan.parts().len()];
        Self { path: PathBuf::new(), header, manifest, segments }
    }

    /// What a user means by `name`. A miss may be the work of damage, so it checks for that.
    pub(crate) fn find(&self, name: &str, expand: bool) -> Result<Found, Error> {
        let found = names::find(&self.manifest, name, expand);
        if !matches!(found, Ok(Found::File(_))) && self.manifest.id() != self.header.library {
            self.verify()?;
        }
        Ok(found.map_err(ServerError::Manifest)?)
    }

    pub(crate) fn fault(&self, fault: CacheError) -> Error {
        Error::Cache(self.path.clone(), fault)
    }
}

impl Header {
    /// All that comes before the manifest.
    pub(crate) fn to_bytes(&self, manifest: &Manifest) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &self.plan.version().to_le_bytes(), &self.library.0].concat();
        bytes.extend(self.user.to_le_bytes());
        bytes.extend((manifest.bytes().len() as u64).to_le_bytes());
        for field in [&self.plan.to_bytes(), self.memory.as_bytes(), self.scheme.as_bytes()] {
            bytes.extend((field.len() as u32).to_le_bytes());
            bytes.extend(field);
        }
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        bytes
    }

    pub(crate) fn fits(&self, manifest: &Manifest) -> bool {
        (self.plan.site().messages(), self.plan.message_bytes())
            == (manifest.messages(), manifest.message_bytes())
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("path", &self.path).finish_non_exhaustive()
    }
}
