//! Making tickets while the messages of a class go by.
//!
//! A ticket has a random bit for each message. Its keys are the sum, over the messages whose bit is
//! set, of the packets that the user lacks.

use std::io::Write;
use std::path::Path;

use mupir_core::Plan;
use mupir_core::internal::{Bitmap, add};
use mupir_wire::internal::{Scratch, map_scratch};

use crate::cache::output::{failed, nameless};
use crate::cache::tickets::Tickets;
use crate::error::{Error, RequestError};

/// Zeros are written in pieces of this size.
const ZEROS_BYTES: u64 = 1 << 20;

/// The unfinished tickets of one class. All its methods block.
pub(crate) struct TicketBuilder {
    bits: Vec<Bitmap>,
    key_bytes: usize,
    /// The keys of each ticket in turn. They may be far larger than the memory.
    keys: Scratch,
    /// If the plan sends a segment whole: over that segment of the current message, and over the hashes
    /// of those before it.
    whole: Option<[blake3::Hasher; 2]>,
}

impl TicketBuilder {
    /// Draws `count` tickets for `plan`, whose keys wait on the disk of `cache`.
    pub(crate) fn new(plan: &Plan, count: u32, cache: &Path) -> Result<Self, Error> {
        let draw = |_| Bitmap::random(plan.site().messages());
        let bits = (0..count).map(draw).collect::<Result<_, _>>();
        let bits = bits.map_err(|error| RequestError::Random(error.into()))?;
        let key_bytes = Tickets::key_bytes(plan);
        let allocate = || {
            // The zeros are written out, so that a full disk shows now and not as a fault later.
            let mut file = nameless(cache)?;
            let zeros = vec![0; ZEROS_BYTES as usize];
            let total = key_bytes * u64::from(count);
            for start in (0..total).step_by(zeros.len()) {
                file.write_all(&zeros[..(total - start).min(ZEROS_BYTES) as usize])?;
            }
            map_scratch(file)
        };
        let keys = allocate().map_err(|error| failed(cache, error))?;
        let sends_whole = plan.parts().iter().any(|part| plan.relays_all(part));
        Ok(Self {
            bits,
            key_bytes: key_bytes as usize,
            keys,
            whole: sends_whole.then(Default::default),
        })
    }

    /// Takes packets of `message` that the user lacks, which belong at `offset` of the keys.
    pub(crate) fn take(&mut self, message: u32, offset: usize, packets: &[u8]) {
        for (ticket, _) in self.bits.iter().enumerate().filter(|(_, bits)| bits.has(message)) {
            let start = ticket * self.key_bytes + offset;
            add(&mut self.keys[start..][..packets.len()], [packets].into_iter());
        }
    }

    /// Takes the current message's next bytes of the segment that is sent whole.
    pub(crate) fn take_whole(&mut self, bytes: &[u8]) {
        if let Some([current, _]) = &mut self.whole {
            current.update(bytes);
        }
    }

    pub(crate) fn end_message(&mut self) {
        if let Some([current, all]) = &mut self.whole {
            all.update(std::mem::take(current).finalize().as_bytes());
        }
    }

    /// Every message of `class` must have been taken and checked.
    pub(crate) fn store(self, tickets: &Tickets, class: usize) -> Result<(), Error> {
        let whole_hash = self.whole.as_ref().map(|[_, all]| all.finalize());
        let keys = |ticket: usize| &self.keys[ticket * self.key_bytes..][..self.key_bytes];
        self.bits
            .iter()
            .enumerate()
            .try_for_each(|(ticket, bits)| tickets.add(class, bits, keys(ticket), whole_hash))
    }
}
