//! The two files of a store: its messages, and a table of which is in each slot.
//!
//! `mupir-store.messages` has one message in each slot. `mupir-store.table` has `MUPIRSTO`, the version in 4
//! bytes and the message size in 8, and then for each slot the message's number in 4 bytes and its hash, or
//! zeros. Numbers are little-endian, and hashes are BLAKE3.
//!
//! Every message is checked as it is read, so nothing here needs to be synced, and no crash or other process can
//! make it give a wrong byte. All share one file, whose times so show no read. Every method blocks.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use blake3::Hash;
use bytes::Bytes;
use mupir_core::internal::Reader;
use mupir_wire::internal::lock;

use crate::cache::output::failed;
use crate::error::Error;

const MAGIC: &[u8; 8] = b"MUPIRSTO";
const VERSION: u32 = 1;
/// The magic, the version and the size of a message.
const HEADER_BYTES: u64 = 20;
/// A message's number and its hash. Zeros stand for an empty slot.
const ROW_BYTES: u64 = 36;

pub(crate) struct Slots {
    folder: PathBuf,
    table: File,
    messages: File,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Whether it has the lock. Any other process only reads.
    is_writer: bool,
    message_bytes: u64,
    /// The slot and the hash of each message.
    stored: HashMap<u32, (u64, Hash)>,
    /// The empty slots before the last that is in use.
    empty: BTreeSet<u64>,
    /// Whether a message has failed its check since this was last asked.
    has_lost: bool,
}

impl Slots {
    pub(super) fn open(folder: &Path) -> Result<Self, Error> {
        let [table, messages] =
            ["mupir-store.table", "mupir-store.messages"].map(|name| folder.join(name));
        let open = |path: &Path| {
            let file =
                File::options().read(true).write(true).create(true).truncate(false).open(path);
            file.map_err(|error| failed(path, error))
        };
        let slots = Self {
            folder: folder.into(),
            table: open(&table)?,
            messages: open(&messages)?,
            state: Mutex::default(),
        };
        slots.become_writer();
        Ok(slots)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Says whether it may write. Until it may, each call reads what the process that does has written.
    pub(crate) fn become_writer(&self) -> bool {
        if !lock(&self.state).is_writer {
            let is_writer = self.table.try_lock().is_ok();
            *lock(&self.state) = State { is_writer, ..self.read_table().unwrap_or_default() };
        }
        lock(&self.state).is_writer
    }

    /// The bytes of `message`, if it has them and they match `hash`.
    pub(crate) fn get(&self, message: u32, hash: Hash) -> Option<Bytes> {
        let (slot, size) = {
            let state = lock(&self.state);
            (
                state.stored.get(&message).filter(|(_, stored)| *stored == hash)?.0,
                state.message_bytes,
            )
        };
        let mut bytes = vec![0; size as usize];
        if self.messages.read_exact_at(&mut bytes, slot * size).is_ok()
            && blake3::hash(&bytes) == hash
        {
            return Some(bytes.into());
        }
        // The slot is filled again like any other that is out of date.
        let mut state = lock(&self.state);
        if let Some((_, stored)) =
            state.stored.get_mut(&message).filter(|stored| **stored == (slot, hash))
        {
            *stored = Hash::from_bytes([1; blake3::OUT_LEN]);
            state.has_lost = true;
        }
        None
    }

    /// The hash that it has for `message`, if it has that.
    pub(crate) fn hash_of(&self, message: u32) -> Option<Hash> {
        Some(lock(&self.state).stored.get(&message)?.1)
    }

    pub(crate) fn take_has_lost(&self) -> bool {
        std::mem::take(&mut lock(&self.state).has_lost)
    }

    pub(crate) fn bytes(&self) -> u64 {
        let state = lock(&self.state);
        state.stored.len() as u64 * state.message_bytes
    }

    /// Empties every slot but those of the `wanted` messages of this size, and leaves room for no others.
    pub(crate) fn keep_only(&self, wanted: &[u32], message_bytes: u64) -> Result<(), Error> {
        let mut state = lock(&self.state);
        let mut old = std::mem::take(&mut state.stored);
        if state.message_bytes != message_bytes {
            old.clear();
        }
        let room = wanted.len() as u64;
        let kept = wanted.iter().filter_map(|message| old.remove_entry(message));
        state.stored = kept.filter(|(_, (slot, _))| *slot < room).collect();
        state.message_bytes = message_bytes;

        let count = state.stored.values().map(|(slot, _)| slot + 1).max().unwrap_or(0);
        state.empty = (0..count).collect();
        let mut table = [&MAGIC[..], &VERSION.to_le_bytes(), &message_bytes.to_le_bytes()].concat();
        table.resize((HEADER_BYTES + count * ROW_BYTES) as usize, 0);
        let State { stored, empty, .. } = &mut *state;
        for (&message, &(slot, hash)) in &*stored {
            empty.remove(&slot);
            table[(HEADER_BYTES + slot * ROW_BYTES) as usize..][..ROW_BYTES as usize]
                .copy_from_slice(&row(message, hash));
        }
        drop(state);
        self.checked(self.messages.set_len(count * message_bytes))?;
        self.checked(
            self.table
                .write_all_at(&table, 0)
                .and_then(|()| self.table.set_len(table.len() as u64)),
        )
    }

    /// Stores the checked `bytes` of a `message` that [`Self::keep_only`] has left room for.
    pub(crate) fn put(&self, message: u32, bytes: &[u8]) -> Result<(), Error> {
        let hash = blake3::hash(bytes);
        let mut state = lock(&self.state);
        let own = state.stored.remove(&message).map(|(slot, _)| slot);
        let slot = own.or_else(|| state.empty.pop_first()).unwrap_or(state.stored.len() as u64);
        let written = self.messages.write_all_at(bytes, slot * state.message_bytes);
        let written = written.and_then(|()| {
            self.table.write_all_at(&row(message, hash), HEADER_BYTES + slot * ROW_BYTES)
        });
        match written {
            Ok(()) => drop(state.stored.insert(message, (slot, hash))),
            Err(_) => drop(state.empty.insert(slot)),
        }
        self.checked(written)
    }

    /// It gives `None` for a table that is new, wiped, or of a later version.
    fn read_table(&self) -> Option<State> {
        let mut bytes = vec![0; self.table.metadata().ok()?.len() as usize];
        self.table.read_exact_at(&mut bytes, 0).ok()?;
        let mut reader = Reader(bytes.strip_prefix(MAGIC)?);
        reader.u32().filter(|&version| version == VERSION)?;
        let message_bytes = reader
            .u64()
            .filter(|bytes| *bytes <= self.messages.metadata().map_or(0, |file| file.len()))?;
        let mut state = State { message_bytes, ..State::default() };
        let mut slot = 0;
        while let Some((message, hash)) = reader.u32().zip(reader.array()) {
            if hash != [0; blake3::OUT_LEN] {
                state.stored.insert(message, (slot, hash.into()));
            }
            slot += 1;
        }
        Some(state)
    }

    fn checked(&self, result: io::Result<()>) -> Result<(), Error> {
        result.map_err(|error| failed(&self.folder, error))
    }
}

fn row(message: u32, hash: Hash) -> Vec<u8> {
    [&message.to_le_bytes()[..], hash.as_bytes()].concat()
}
