//! Answering in two steps, so that the library is read in long runs however small the packets are.
//!
//! 1. **Multiply.** For a chunk of the stripe, sum the messages that each request selects.
//! 2. **Scatter.** Add each request's chunk to the answer packets of its member's sums. This happens
//!    once for the chunk, and not once for each message.

use std::ops::Range;

use crate::array::table::Cell;
use crate::query::request::Query;
use crate::query::roster::Group;
use crate::query::rows::Rows;
use crate::xor::job::{Answer, Job, pieces};
use crate::xor::kernel::{self, Masked, tail};
use crate::xor::russians::{SPAN, Span, TILE_BYTES, Tables, Tile};
use crate::xor::vectors::Vectors;

/// All requests' sums of a chunk should stay in the CPU's second-level cache.
const SUMS_BYTES: usize = 256 << 10;
/// A shorter chunk would waste most of the cost of finding each message's page.
const SHORTEST_CHUNK: usize = 512;
/// A span of longer chunks would not stay in the second-level cache while it is in use.
const LONGEST_CHUNK: usize = 4096;
/// Packets of this size are worth a chunk of their own, for which only one slot has to be summed.
const OWN_CHUNK_BYTES: usize = 256;

/// How the messages that each request selects are summed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Summing {
    /// One request at a time, from the messages that it selects.
    Selected,
    /// One request at a time, from all messages, with the others masked out.
    Masked,
    /// All requests at once, from tables.
    Tables,
}

/// A query's selectors as bit matrices: for each slot, span and request, a word whose bits say which
/// of the span's messages the request selects that slot of.
pub(crate) struct Matrices {
    words: Vec<u32>,
    spans: usize,
    requests: usize,
}

impl Matrices {
    pub(crate) fn new(query: &Query) -> Self {
        let shape = query.shape();
        let (requests, columns) =
            (shape.roster().requests() as usize, shape.rows().columns() as usize);
        let (spans, slots) = (columns.div_ceil(SPAN), shape.segment().layout().slots());
        let mut words = vec![0; slots as usize * spans * requests];
        for (slot, matrix) in (1..).zip(words.chunks_exact_mut(spans * requests)) {
            for (span, words) in pieces(0..columns, SPAN).zip(matrix.chunks_exact_mut(requests)) {
                for (request, word) in words.iter_mut().enumerate() {
                    let first = request * columns + span.start;
                    *word = query.selectors.matches(first..first + span.len(), slot);
                }
            }
        }
        Self { words, spans, requests }
    }

    fn words(&self, slot: usize, span: usize) -> &[u32] {
        &self.words[(slot * self.spans + span) * self.requests..][..self.requests]
    }
}

/// `query` has one row.
pub(crate) fn answer(
    query: &Query,
    matrices: &Matrices,
    job: &Job<'_>,
    summing: Summing,
    answer: &mut Answer,
) {
    let Rows::Together(messages, _) = query.shape().rows() else { return };
    let mut work = Work {
        query,
        matrices,
        job,
        first_message: messages.start as usize,
        answer,
        tables: Tables::new(),
        tiles: Vec::new(),
        sums: Vec::new(),
    };
    let layout = query.shape().segment().layout();
    let (slots, size) = (layout.slots() as usize, job.stripe.packet_bytes);
    let blocks_end = job.stripe.length.min(layout.block_packets() as usize * size);
    let chunk_bytes = (SUMS_BYTES / matrices.requests).clamp(SHORTEST_CHUNK, LONGEST_CHUNK);
    let chunk_bytes = chunk_bytes / TILE_BYTES * TILE_BYTES;

    if slots > 1 && size >= OWN_CHUNK_BYTES {
        for (index, packet) in pieces(0..blocks_end, size).enumerate() {
            pieces(packet, chunk_bytes).for_each(|chunk| work.chunk(chunk, index % slots, summing));
        }
    } else {
        for chunk in pieces(0..blocks_end, chunk_bytes) {
            (0..slots).for_each(|slot| work.chunk(chunk.clone(), slot, summing));
        }
    }
    pieces(blocks_end..job.stripe.length, LONGEST_CHUNK).for_each(|chunk| work.extras(chunk));
}

/// One job in progress.
struct Work<'a> {
    query: &'a Query,
    matrices: &'a Matrices,
    job: &'a Job<'a>,
    first_message: usize,
    answer: &'a mut Answer,
    tables: Tables,
    /// The chunk's sums as the tables give them: tile after tile.
    tiles: Vec<Tile>,
    /// The chunk's sums: request after request.
    sums: Vec<u8>,
}

impl<'a> Work<'a> {
    /// Answers for the packets of `slot` in the bytes `chunk` of the stripe.
    fn chunk(&mut self, chunk: Range<usize>, slot: usize, summing: Summing) {
        self.sums.clear();
        match summing {
            Summing::Tables => self.sum_by_tables(&chunk, slot),
            _ => self.sum_each(&chunk, slot, summing == Summing::Masked),
        }
        for group in self.query.shape().groups() {
            self.scatter(group, &chunk, slot);
        }
    }

    fn sum_each(&mut self, chunk: &Range<usize>, slot: usize, masked: bool) {
        self.sums.resize(self.matrices.requests * chunk.len(), 0);
        for index in self.spans() {
            let span = self.span(index, chunk);
            let words = self.matrices.words(slot, index);
            for (sum, &word) in self.sums.chunks_exact_mut(chunk.len()).zip(words) {
                self.answer.touched += match masked {
                    true => {
                        let source = |bit: usize| Masked::new(span[bit], word >> bit & 1 == 1);
                        kernel::add_masked(sum, (0..SPAN).map(source))
                    }
                    false => kernel::add(sum, set_bits(word).map(|bit| span[bit])),
                };
            }
        }
    }

    fn sum_by_tables(&mut self, chunk: &Range<usize>, slot: usize) {
        let requests = self.matrices.requests;
        self.tiles.clear();
        self.tiles.resize(requests * chunk.len().div_ceil(TILE_BYTES), Tile::ZERO);
        let mut span = self.span(self.spans().start, chunk);
        for index in self.spans() {
            let next = match index + 1 < self.spans().end {
                true => self.span(index + 1, chunk),
                false => self.span(self.spans().start, &(chunk.end..chunk.end + chunk.len())),
            };
            let words = self.matrices.words(slot, index);
            self.tables.add(Vectors::best(), [&span, &next], words, &mut self.tiles);
            self.answer.touched += span.iter().map(|bytes| bytes.len()).sum::<usize>();
            span = next;
        }
        for request in 0..requests {
            for tile in self.tiles[request..].iter().step_by(requests) {
                self.sums.extend(&tile.0);
            }
            self.sums.truncate((request + 1) * chunk.len());
        }
    }

    fn scatter(&mut self, group: &Group, chunk: &Range<usize>, slot: usize) {
        let layout = self.query.shape().segment().layout();
        let (slots, size) = (layout.slots() as usize, self.job.stripe.packet_bytes);
        let table = layout.array().table();
        for (packet, bytes) in packets(chunk, size).filter(|(packet, _)| packet % slots == slot) {
            for (request, &member) in group.requests().zip(group.members()) {
                let Cell::Sum(sum) = table.cell(member, (packet / slots) as u32) else { continue };
                let source = &self.sums[request * chunk.len() + bytes.start - chunk.start..];
                let start = group.position(sum) * size + bytes.start % size;
                kernel::add(&mut self.answer.packets[start..][..bytes.len()], [source].into_iter());
            }
        }
    }

    /// Answers for the extra packets in `chunk`, which every group takes from every message.
    fn extras(&mut self, chunk: Range<usize>) {
        let (shape, size) = (self.query.shape(), self.job.stripe.packet_bytes);
        let mut total = vec![0; chunk.len()];
        for index in self.spans() {
            self.answer.touched += kernel::add(&mut total, self.span(index, &chunk).into_iter());
        }
        for (packet, bytes) in packets(&chunk, size) {
            let sum = packet as u32 - shape.segment().layout().block_packets();
            let source = &total[bytes.start - chunk.start..];
            for group in shape.groups().iter().filter(|one| one.sums().binary_search(&sum).is_ok())
            {
                let start = group.position(sum) * size + bytes.start % size;
                kernel::add(&mut self.answer.packets[start..][..bytes.len()], [source].into_iter());
            }
        }
    }

    /// The spans with columns of the job.
    fn spans(&self) -> Range<usize> {
        self.job.columns.start / SPAN..self.job.columns.end.div_ceil(SPAN)
    }

    /// The bytes `chunk` of a span's messages. Columns outside the job have none.
    fn span(&self, index: usize, chunk: &Range<usize>) -> Span<'a> {
        std::array::from_fn(|bit| {
            let column = index * SPAN + bit;
            if !self.job.columns.contains(&column) {
                return &[][..];
            }
            let rest = tail(self.job.read(self.first_message + column), chunk.start);
            &rest[..chunk.len().min(rest.len())]
        })
    }
}

/// Each packet that `chunk` touches, with the bytes of the stripe that they share.
fn packets(chunk: &Range<usize>, size: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let shared =
        move |packet: usize| chunk.start.max(packet * size)..chunk.end.min((packet + 1) * size);
    (chunk.start / size..chunk.end.div_ceil(size)).map(move |packet| (packet, shared(packet)))
}

fn set_bits(mut word: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then_some(word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}
