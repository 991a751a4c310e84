//! The tickets of a sealed cache: one file each, in the folder `CACHE.tickets`.
//!
//! Two requests on one ticket would show both demands. So a ticket is spent by removing its file,
//! which only one process can do, and that is on the disk before the ticket can be used.
//!
//! A ticket has these bytes. Numbers are little-endian, and hashes are BLAKE3.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8 | `MUPIRTIC` |
//! | 4 | Version |
//! | 32 | The hash of this file's inode number and time of birth, and of the machine id |
//! | 32 | The hash of the library id, the user, the plan and the fields below |
//! | K / 8, rounded up | A random bit for each message |
//! | as the plan says | For each segment and stripe, the packets that the user lacks, each summed over the messages whose bit is set |
//! | 32, in version 2 only | The hash of the hashes of each message's segment that is sent whole |
//!
//! Version 2 is for a plan that sends a segment of every message whole. With it a user checks that segment of
//! all messages, so a spoiled one fails every demand alike. A file system that keeps no time of birth cannot
//! hold tickets.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use mupir_core::Plan;
use mupir_core::internal::{Bitmap, Part, Reader};
use mupir_wire::internal::map;

use crate::cache::header::Header;
use crate::cache::output::{beside, failed, nameless};
use crate::error::{CacheError, Error};

const MAGIC: &[u8; 8] = b"MUPIRTIC";
/// Version 2 ends with the hash of the segment that is sent whole, and is used only where there is one.
const VERSIONS: RangeInclusive<u32> = 1..=2;
/// The magic, the version, the file's stamp, and the hash of its owner and its contents.
const HEADER_BYTES: usize = 76;
/// Hexadecimal digits of the owner that start a ticket's name.
const OWNER_DIGITS: usize = 16;
const MACHINE_ID: &str = "/etc/machine-id";

/// The tickets for one cache.
#[derive(Clone)]
pub(crate) struct Tickets {
    cache: PathBuf,
    folder: PathBuf,
    header: Header,
}

/// A ticket whose file is gone. It cannot be cloned, and sealing a request uses it up.
pub(crate) struct Ticket {
    bits: Bitmap,
    /// For each part of the plan, the sums of the blocks that the user lacks.
    keys: Vec<Bytes>,
    whole_hash: Option<blake3::Hash>,
}

/// A request that may be shown to anyone, and what decodes its answer.
pub(crate) struct Sealed {
    pub(crate) selectors: Bitmap,
    pub(crate) keys: Vec<Bytes>,
    /// If the plan sends a segment whole: the hash of the hashes of that segment of each message.
    pub(crate) whole_hash: Option<blake3::Hash>,
}

impl Ticket {
    pub(crate) fn seal(self, message: u32) -> Sealed {
        Sealed {
            selectors: self.bits.flipped(message),
            keys: self.keys,
            whole_hash: self.whole_hash,
        }
    }
}

impl Tickets {
    pub(crate) fn new(cache: &Path, header: &Header) -> Self {
        let folder = beside(cache, ".tickets");
        Self { cache: cache.into(), folder, header: header.clone() }
    }

    /// How many can be used in `class`. It blocks.
    pub(crate) fn left(&self, class: usize) -> u32 {
        self.of_class(class).iter().filter(|path| is_original(path)).count() as u32
    }

    /// Fails unless `count` can be used in `class`.
    pub(crate) fn check(&self, class: usize, count: usize) -> Result<(), Error> {
        let left = self.left(class);
        if left as usize >= count {
            return Ok(());
        }
        let fault = if matches!(self.check_file_system(), Err(Error::Cache(..))) {
            CacheError::NoTimeOfBirth
        } else if (left as usize) < self.of_class(class).len() {
            CacheError::CopiedTickets
        } else {
            CacheError::NoTickets { needed: count as u32, left }
        };
        Err(self.fault(fault))
    }

    /// Fails where a restored ticket could pass for the one that was made. It blocks.
    pub(crate) fn check_file_system(&self) -> Result<(), Error> {
        let trial =
            nameless(&self.folder.join("ticket")).map_err(|error| failed(&self.folder, error))?;
        stamp(&trial).map(drop).map_err(|_| self.fault(CacheError::NoTimeOfBirth))
    }

    /// Spends `count` tickets of `class`, durably. It blocks.
    pub(crate) fn spend(&self, class: usize, count: usize) -> Result<Vec<Ticket>, Error> {
        let mut tickets = Vec::new();
        for path in self.of_class(class).iter().filter(|path| is_original(path)) {
            if tickets.len() == count {
                break;
            }
            match claim(path) {
                Ok(bytes) => tickets.extend(self.read(class, bytes)),
                // Another process was first.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(failed(path, error)),
            }
        }
        self.sync()?;
        if tickets.len() < count {
            return Err(self.fault(CacheError::NoTickets {
                needed: count as u32,
                left: tickets.len() as u32,
            }));
        }
        Ok(tickets)
    }

    /// Stores a new ticket of `class`. [`Self::tidy`] makes it last.
    pub(crate) fn add(
        &self,
        class: usize,
        bits: &Bitmap,
        keys: &[u8],
        whole_hash: Option<blake3::Hash>,
    ) -> Result<(), Error> {
        let version = if whole_hash.is_some() { VERSIONS.end() } else { VERSIONS.start() };
        let whole_hash = whole_hash.as_ref().map_or(&[][..], |hash| hash.as_bytes());
        let contents = [bits.bytes(), keys, whole_hash];
        self.write(class, *version, &contents).map_err(|error| failed(&self.folder, error))
    }

    /// Removes the tickets that cannot be used: copies, and those of another library or plan.
    pub(crate) fn tidy(&self) -> Result<(), Error> {
        let current: Vec<PathBuf> =
            (0..self.header.plans.class_count()).flat_map(|class| self.of_class(class)).collect();
        for path in self.files() {
            if start_of(&path).is_some() && !(current.contains(&path) && is_original(&path)) {
                fs::remove_file(&path).map_err(|error| failed(&path, error))?;
            }
        }
        self.sync()
    }

    /// The bytes of keys in one ticket of `plan`.
    pub(crate) fn key_bytes(plan: &Plan) -> u64 {
        plan.parts().iter().map(Part::key_bytes).sum()
    }

    fn write(&self, class: usize, version: u32, contents: &[&[u8]]) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        let mut file = tempfile::Builder::new().prefix(".").tempfile_in(&self.folder)?;
        let stamp = stamp(file.as_file())?;
        let hash = self.hash(class, contents);
        let header = [&MAGIC[..], &version.to_le_bytes(), stamp.as_bytes(), hash.as_bytes()];
        for field in header.iter().chain(contents) {
            file.write_all(field)?;
        }
        file.as_file().sync_all()?;
        let unique = file.path().file_name().unwrap_or_default().to_string_lossy().into_owned();
        file.persist_noclobber(self.folder.join(self.prefix(class) + &unique))?;
        Ok(())
    }

    /// A damaged ticket gives nothing, since its bits might no longer be random.
    fn read(&self, class: usize, bytes: Bytes) -> Option<Ticket> {
        let plan = &self.header.plans[class];
        let mut reader = Reader(bytes.get(HEADER_BYTES - blake3::OUT_LEN..)?);
        let stated = reader.array()?;
        if self.hash(class, &[reader.0]) != blake3::Hash::from_bytes(stated) {
            return None;
        }
        let messages = plan.site().messages();
        let bits = bytes.slice_ref(reader.take(messages.div_ceil(8).into())?);
        let bits = Bitmap::from_bytes(bits, messages)?;
        let mut keys = Vec::new();
        for part in plan.parts() {
            keys.push(bytes.slice_ref(reader.take(part.key_bytes())?));
        }
        Some(Ticket { bits, keys, whole_hash: reader.array().map(blake3::Hash::from_bytes) })
    }

    /// Over all that a ticket of `class` is made for, and then over `contents`.
    fn hash(&self, class: usize, contents: &[&[u8]]) -> blake3::Hash {
        let Header { library, plans, user, .. } = &self.header;
        let mut hasher = blake3::Hasher::new();
        hasher.update(&library.0).update(&user.to_le_bytes()).update(&plans[class].to_bytes());
        for bytes in contents {
            hasher.update(bytes);
        }
        hasher.finalize()
    }

    fn prefix(&self, class: usize) -> String {
        self.hash(class, &[]).to_hex()[..OWNER_DIGITS].to_owned()
    }

    fn of_class(&self, class: usize) -> Vec<PathBuf> {
        let prefix = self.prefix(class);
        let is_ours = |path: &PathBuf| {
            path.file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
        };
        self.files().filter(is_ours).collect()
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> + use<> {
        fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    fn sync(&self) -> Result<(), Error> {
        match File::open(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            folder => folder
                .and_then(|folder| folder.sync_all())
                .map_err(|error| failed(&self.folder, error)),
        }
    }

    fn fault(&self, fault: CacheError) -> Error {
        Error::Cache(self.cache.clone(), fault)
    }
}

/// Removes a ticket's file, and gives its bytes.
fn claim(path: &Path) -> io::Result<Bytes> {
    let file = File::options().read(true).write(true).open(path)?;
    fs::remove_file(path)?;
    // If a hard link to it turns up later, that is no ticket either.
    file.write_all_at(&[0; MAGIC.len()], 0)?;
    file.sync_data()?;
    map(&file)
}

/// Whether the ticket at `path` is the very file that was made, under one name, on this machine.
fn is_original(path: &Path) -> bool {
    let Some((file, start)) = start_of(path) else { return false };
    let mut reader = Reader(&start[MAGIC.len()..]);
    reader.u32().is_some_and(|version| VERSIONS.contains(&version))
        && stamp(&file).is_ok_and(|stamp| reader.array() == Some(*stamp.as_bytes()))
        && file.metadata().is_ok_and(|metadata| metadata.nlink() == 1)
}

/// The open file and its header, if it is a ticket.
fn start_of(path: &Path) -> Option<(File, [u8; HEADER_BYTES])> {
    if !path.is_file() {
        return None;
    }
    let mut file = File::open(path).ok()?;
    let mut start = [0; HEADER_BYTES];
    file.read_exact(&mut start).ok()?;
    start.starts_with(MAGIC).then_some((file, start))
}

/// What a copy or a restored backup cannot keep: the file's inode and time of birth, and its machine.
fn stamp(file: &File) -> io::Result<blake3::Hash> {
    let metadata = file.metadata()?;
    // An inode's number is used again, so without a time of birth nothing tells a restored file apart.
    let birth =
        metadata.created()?.duration_since(UNIX_EPOCH).ok().filter(|birth| !birth.is_zero());
    let birth = birth.ok_or(io::ErrorKind::Unsupported)?;
    Ok(blake3::Hasher::new()
        .update(&metadata.ino().to_le_bytes())
        .update(&birth.as_nanos().to_le_bytes())
        .update(&fs::read(MACHINE_ID).unwrap_or_default())
        .finalize())
}
