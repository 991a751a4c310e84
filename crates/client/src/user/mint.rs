//! Making tickets while the messages of a class go by.
//!
//! A ticket has a random bit for each message. Its keys are the sum, over the messages whose bit is
//! set, of the packets that the user lacks.

use std::io::Write;
use std::path::Path;

use mupir_core::Plan;
use mupir_core::internal::{Bitmap, add};
use mupir_wire::internal::{Scratch, map_scratch};

use crate::error::{Error, RequestError};
use crate::user::output::{failed, nameless};
use crate::user::tickets::Tickets;

/// Zeros are written in pieces of this size.
const ZEROS_BYTES: u64 = 1 << 20;

/// The unfinished tickets of one class. All its methods block.
pub(crate) struct Mint {
    bits: Vec<Bitmap>,
    key_bytes: usize,
    /// The keys of each ticket in turn. They may be far larger than the memory.
    keys: Scratch,
}

impl Mint {
    /// Draws `count` tickets for `plan`, whose keys wait on the disk of `cache`.
    pub(crate) fn new(plan: &Plan, count: u32, cache: &Path) -> Result<Self, Error> {
        let draw = |_| Bitmap::random(plan.site().messages());
        let bits = (0..count).map(draw).collect::<Result<_, _>>();
        let bits = bits.map_err(|error| RequestError::Random(error.into()))?;
        let key_bytes = Tickets::key_bytes(plan);
        let allocate = || {
            // The zeros are written out, so that a full disk shows now and not as a fault later.
            let (mut file, zeros) = (nameless(cache)?, vec![0; ZEROS_BYTES as usize]);
            let total = key_bytes * u64::from(count);
            for start in (0..total).step_by(zeros.len()) {
                file.write_all(&zeros[..(total - start).min(ZEROS_BYTES) as usize])?;
            }
            map_scratch(file)
        };
        let keys = allocate().map_err(|error| failed(cache, error))?;
        Ok(Self { bits, key_bytes: key_bytes as usize, keys })
    }

    /// Takes packets of `message` that the user lacks, which belong at `offset` of the keys.
    pub(crate) fn take(&mut self, message: u32, offset: usize, packets: &[u8]) {
        for (ticket, _) in self.bits.iter().enumerate().filter(|(_, bits)| bits.has(message)) {
            let start = ticket * self.key_bytes + offset;
            add(&mut self.keys[start..][..packets.len()], [packets].into_iter());
        }
    }

    /// Every message of `class` must have been taken and checked.
    pub(crate) fn store(self, tickets: &Tickets, class: usize) -> Result<(), Error> {
        let keys = |ticket: usize| &self.keys[ticket * self.key_bytes..][..self.key_bytes];
        self.bits
            .iter()
            .enumerate()
            .try_for_each(|(ticket, bits)| tickets.add(class, bits, keys(ticket)))
    }
}
