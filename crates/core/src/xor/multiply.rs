//! Answering in two steps, so that the library is read in long runs however small the packets are.
//! Each row is answered on its own.
//!
//! 1. **Multiply.** For a chunk of the stripe, sum the row's messages that each request selects.
//! 2. **Scatter.** Add each request's chunk to the answer packets of its member's sums. This happens
//!    once for the chunk, and not once for each message.

use std::ops::Range;

use crate::array::table::Cell;
use crate::query::request::Query;
use crate::query::rows::RowPart;
use crate::xor::job::{Answer, Job, Stop, pieces};
use crate::xor::kernel::{self, Masked, WORD, tail};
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

pub(crate) fn answer(
    query: &Query,
    job: &Job<'_>,
    summing: Summing,
    stop: &Stop,
    answer: &mut Answer,
) {
    let shape = query.shape();
    let padded_bytes = match job.stripe.packet_bytes {
        bytes @ ..WORD => bytes.next_power_of_two(),
        bytes => bytes.next_multiple_of(WORD),
    };
    let mut work = Work {
        query,
        job,
        summing,
        stop,
        requests: shape.roster().requests() as usize,
        tables: Tables::new(),
        tiles: Vec::new(),
        sums: Vec::new(),
        fragments: Vec::new(),
        packets: vec![0; shape.sums() as usize * padded_bytes],
        padded_bytes,
        touched: 0,
    };
    let mut parts = shape.rows().within(job.columns.clone()).peekable();
    while let Some(part) = parts.next().filter(|_| !stop.is_set()) {
        let row = Row::new(query, part, parts.peek().cloned());
        work.row(&row);
        work.move_packets(row.part.row, answer);
    }
    answer.touched = work.touched;
}

/// A job's part of one row, in spans of messages.
struct Row<'a> {
    part: RowPart<'a>,
    /// The part that the job takes next.
    following: Option<RowPart<'a>>,
    spans: usize,
    /// For each slot, span and request, a word whose bits say which of the span's messages the
    /// request selects that slot of.
    words: Vec<u32>,
}

/// The bytes that a packet and a chunk share.
struct Fragment {
    /// The packet's number among those of its slot, or among the extras.
    index: u32,
    /// Where they are in the chunk.
    bytes: Range<usize>,
    /// Where they start in the packet.
    offset: usize,
}

/// One job in progress.
struct Work<'a> {
    query: &'a Query,
    job: &'a Job<'a>,
    summing: Summing,
    stop: &'a Stop,
    requests: usize,
    tables: Tables,
    /// The chunk's sums as the tables give them: tile after tile.
    tiles: Vec<Tile>,
    /// The chunk's sums: request after request.
    sums: Vec<u8>,
    /// The chunk's fragments of one slot.
    fragments: Vec<Fragment>,
    /// The row's answer packets. Here they lie together, and so stay in the CPU's cache.
    packets: Vec<u8>,
    /// The room for each. Whole words are added faster, and what lands in the padding is dropped.
    padded_bytes: usize,
    touched: usize,
}

impl<'a> Row<'a> {
    fn new(query: &Query, part: RowPart<'a>, following: Option<RowPart<'a>>) -> Self {
        let shape = query.shape();
        let requests = shape.roster().requests() as usize;
        let columns = shape.rows().columns() as usize;
        let slots = shape.segment().layout().slots();
        let spans = part.columns.len().div_ceil(SPAN);
        let mut words = Vec::with_capacity(slots as usize * spans * requests);
        for slot in 1..=slots {
            for span in pieces(part.columns.clone(), SPAN) {
                words.extend((0..requests).map(|request| {
                    let first = request * columns + span.start;
                    query.selectors.matches(first..first + span.len(), slot)
                }));
            }
        }
        Self { part, following, spans, words }
    }

    fn words(&self, slot: usize, span: usize, requests: usize) -> &[u32] {
        &self.words[(slot * self.spans + span) * requests..][..requests]
    }
}

impl<'a> Work<'a> {
    /// Fills `self.packets` for `row`.
    fn row(&mut self, row: &Row<'_>) {
        let layout = self.query.shape().segment().layout();
        let slots = layout.slots() as usize;
        let packet_bytes = self.job.stripe.packet_bytes;
        let blocks_end = self.blocks_end();
        let chunk_bytes = (SUMS_BYTES / self.requests).clamp(SHORTEST_CHUNK, LONGEST_CHUNK);
        let chunk_bytes = chunk_bytes / TILE_BYTES * TILE_BYTES;

        if slots > 1 && packet_bytes >= OWN_CHUNK_BYTES {
            for (index, packet) in pieces(0..blocks_end, packet_bytes).enumerate() {
                pieces(packet, chunk_bytes).for_each(|chunk| self.chunk(row, chunk, index % slots));
            }
        } else {
            for chunk in pieces(0..blocks_end, chunk_bytes) {
                (0..slots).for_each(|slot| self.chunk(row, chunk.clone(), slot));
            }
        }
        for chunk in pieces(blocks_end..self.job.stripe.length, LONGEST_CHUNK) {
            self.extras(row, chunk);
        }
    }

    /// Answers for the packets of `slot` in the bytes `chunk` of the stripe.
    fn chunk(&mut self, row: &Row<'_>, chunk: Range<usize>, slot: usize) {
        if self.stop.is_set() {
            return;
        }
        self.sums.clear();
        match self.summing {
            Summing::Tables => self.sum_by_tables(row, &chunk, slot),
            Summing::Selected | Summing::Masked => self.sum_each(row, &chunk, slot),
        }
        self.scatter(&chunk, slot);
    }

    fn sum_each(&mut self, row: &Row<'_>, chunk: &Range<usize>, slot: usize) {
        self.sums.resize(self.requests * chunk.len(), 0);
        for index in self.spans(row) {
            let span = self.span(&row.part, index, chunk);
            let words = row.words(slot, index, self.requests);
            for (sum, &word) in self.sums.chunks_exact_mut(chunk.len()).zip(words) {
                self.touched += if self.summing == Summing::Masked {
                    let masked = |(bit, bytes)| Masked::new(bytes, word >> bit & 1 == 1);
                    kernel::add_masked(sum, span.iter().enumerate().map(masked))
                } else {
                    kernel::add(sum, set_bits(word).map(|bit| span.messages[bit]))
                };
            }
        }
    }

    fn sum_by_tables(&mut self, row: &Row<'_>, chunk: &Range<usize>, slot: usize) {
        let requests = self.requests;
        self.tiles.clear();
        self.tiles.resize(requests * chunk.len().div_ceil(TILE_BYTES), Tile::ZERO);
        let mut span = self.span(&row.part, 0, chunk);
        for index in self.spans(row) {
            let next = self.span_after(row, index, chunk);
            let words = row.words(slot, index, requests);
            self.tables.add(Vectors::best(), [&span, &next], words, &mut self.tiles);
            self.touched += span.iter().map(<[u8]>::len).sum::<usize>();
            span = next;
        }
        for request in 0..requests {
            for tile in self.tiles[request..].iter().step_by(requests) {
                self.sums.extend(&tile.0);
            }
            self.sums.truncate((request + 1) * chunk.len());
        }
    }

    fn scatter(&mut self, chunk: &Range<usize>, slot: usize) {
        let shape = self.query.shape();
        let layout = shape.segment().layout();
        let table = layout.array().table();
        self.cut(chunk, slot, layout.slots() as usize);
        self.sums.extend([0; WORD]);

        let packets = &mut self.packets[..];
        let padded_bytes = self.padded_bytes;
        Vectors::best().run(
            #[inline(always)]
            || {
                for group in shape.groups() {
                    for (request, &member) in group.requests().zip(group.members()) {
                        let summed = &self.sums[request * chunk.len()..];
                        for Fragment { index: block, bytes, offset } in &self.fragments {
                            let Cell::Sum(sum) = table.cell(member, *block) else { continue };
                            let start = group.position(sum) * padded_bytes + offset;
                            let source = &summed[bytes.clone()];
                            kernel::add_one(&mut packets[start..][..source.len()], source);
                        }
                    }
                }
            },
        );
    }

    /// Answers for the extra packets in `chunk`, which every group takes from every message.
    fn extras(&mut self, row: &Row<'_>, chunk: Range<usize>) {
        let shape = self.query.shape();
        let mut total = vec![0; chunk.len() + WORD];
        for index in self.spans(row) {
            let span = self.span(&row.part, index, &chunk);
            self.touched += kernel::add(&mut total[..chunk.len()], span.iter());
        }
        self.cut(&chunk, shape.segment().layout().block_packets() as usize, 1);
        for Fragment { index: sum, bytes, offset } in &self.fragments {
            for group in shape.groups().iter().filter(|one| one.sums().binary_search(sum).is_ok()) {
                let start = group.position(*sum) * self.padded_bytes + offset;
                kernel::add_one(&mut self.packets[start..][..bytes.len()], &total[bytes.clone()]);
            }
        }
    }

    /// Lists what `chunk` has of the packets `first`, `first + step` and so on. A fragment that ends
    /// its packet takes in the padding too.
    fn cut(&mut self, chunk: &Range<usize>, first: usize, step: usize) {
        let packet_bytes = self.job.stripe.packet_bytes;
        let padded_bytes = self.padded_bytes;
        let packets_before = |packet: usize| packet.saturating_sub(first).div_ceil(step);
        let indices = packets_before(chunk.start / packet_bytes)
            ..packets_before(chunk.end.div_ceil(packet_bytes));
        self.fragments.clear();
        self.fragments.extend(indices.map(|index| {
            let packet_start = (first + index * step) * packet_bytes;
            let start = chunk.start.max(packet_start);
            let ends_packet = packet_start + packet_bytes <= chunk.end;
            let end = if ends_packet { packet_start + padded_bytes } else { chunk.end };
            let bytes = start - chunk.start..end - chunk.start;
            Fragment { index: index as u32, bytes, offset: start - packet_start }
        }));
    }

    /// Moves the packets of `row` to their places among those of the other rows.
    fn move_packets(&mut self, row: usize, answer: &mut Answer) {
        let packet_bytes = self.job.stripe.packet_bytes;
        if answer.rows.len() == 1 && self.padded_bytes == packet_bytes {
            return std::mem::swap(&mut self.packets, &mut answer.packets);
        }
        for (position, packet) in self.packets.chunks_exact(self.padded_bytes).enumerate() {
            answer.packet(position, row).copy_from_slice(&packet[..packet_bytes]);
        }
        self.packets.fill(0);
    }

    /// Where the blocks end in the stripe, and the extras start.
    fn blocks_end(&self) -> usize {
        let packets = self.query.shape().segment().layout().block_packets() as usize;
        self.job.stripe.length.min(packets * self.job.stripe.packet_bytes)
    }

    /// The numbers of the spans of `row`, until the job is stopped.
    fn spans(&self, row: &Row<'_>) -> impl Iterator<Item = usize> + use<'a> {
        let stop = self.stop;
        (0..row.spans).take_while(move |_| !stop.is_set())
    }

    /// The bytes `chunk` of the messages in a span of `part`.
    fn span(&self, part: &RowPart<'_>, index: usize, chunk: &Range<usize>) -> Span<'a> {
        Span::new(part.columns.clone().skip(index * SPAN).map(|column| {
            let rest = tail(self.job.read(part.message(column)), chunk.start);
            &rest[..chunk.len().min(rest.len())]
        }))
    }

    /// The bytes that the job will read after those of span `index`.
    fn span_after(&self, row: &Row<'_>, index: usize, chunk: &Range<usize>) -> Span<'a> {
        if index + 1 < row.spans {
            return self.span(&row.part, index + 1, chunk);
        }
        match &row.following {
            Some(part) if chunk.end == self.blocks_end() => self.span(part, 0, &(0..chunk.len())),
            _ => self.span(&row.part, 0, &(chunk.end..chunk.end + chunk.len())),
        }
    }
}

fn set_bits(mut word: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then_some(word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}
