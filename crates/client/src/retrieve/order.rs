//! From the messages that a user needs to the requests that it makes.
//!
//! On demand, the number and the widths of the requests follow from the number of names and their
//! rounded widths alone, and never from whether files share a message.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use mupir_core::internal::{Hashes, Root, Run};
use mupir_core::{Entry, limits};
use mupir_rounds::{Piece, Runs};

use crate::cache::file::Cache;
use crate::error::{Error, RequestError};
use crate::options::Options;
use crate::retrieve::policy::Policy;

/// Consecutive messages that a user needs.
#[derive(Clone)]
pub(crate) struct Span {
    pub(crate) class: u32,
    pub(crate) messages: Range<u32>,
}

/// What the requests must hide.
#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    /// No database sees them.
    Exact,
    Up {
        /// The spans come from a folder or a pattern, so their count is rounded up to a power of two.
        is_expanded: bool,
        widths: Widths,
    },
}

/// Which widths a request on demand may have.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Widths {
    /// Only the largest, and each span is asked of every class.
    Widest,
    /// Those of the library, each of which many files share.
    OfLibrary,
    PowersOfTwo,
}

/// The requests for some spans, and where their messages go.
#[derive(Default)]
pub(crate) struct Order {
    pub(crate) runs: Arc<Runs>,
    /// Where each run starts. The runs lie end to end, each in the order of its messages.
    pub(crate) run_starts: Vec<u64>,
    /// Where each span starts.
    pub(crate) span_starts: Vec<u64>,
    /// The size of all runs.
    pub(crate) bytes: u64,
    /// How many requests the spans make.
    pub(crate) requests: u32,
}

/// A run, and the spans that it brings, by their numbers.
type Planned = (Run, Vec<usize>);

impl Rounding {
    pub(crate) fn new(policy: Policy, is_expanded: bool, options: &Options) -> Self {
        let widths = match (options.hide_size, options.show_size) {
            (true, _) => Widths::Widest,
            (false, false) => Widths::OfLibrary,
            (false, true) => Widths::PowersOfTwo,
        };
        if policy.rounds_up() { Self::Up { is_expanded, widths } } else { Self::Exact }
    }
}

impl Span {
    pub(crate) fn of(root: &Root, entry: &Entry) -> Self {
        Self { class: entry.class, messages: root.pieces(entry) }
    }

    /// One `message` of a library that has one class.
    pub(crate) fn single(message: u32) -> Self {
        Self { class: 0, messages: message..message + 1 }
    }
}

impl Order {
    /// It also checks that a sealed cache has the tickets. It blocks.
    pub(crate) fn new(cache: &Cache, spans: &[Span], rounding: Rounding) -> Result<Self, Error> {
        let mut order = Self { span_starts: vec![0; spans.len()], ..Self::default() };
        let mut runs = Runs::default();
        let mut pieces_by_class: Vec<usize> = Vec::new();
        for (class, plan) in (0..).zip(cache.header.plans.iter()) {
            let planned = plan_class(cache, class, spans, rounding);
            order.requests += planned.len() as u32;
            let before = runs.pieces();
            for (run, brought) in or_every_message(cache, class, planned, rounding) {
                for span in brought {
                    order.span_starts[span] = order.bytes
                        + u64::from(spans[span].messages.start - run.first) * plan.message_bytes();
                }
                // A ticket seals one message, and an earlier release's servers know no wider request.
                let width = if cache.manifest.root().has_pieces() && !plan.is_sealed() {
                    run.width
                } else {
                    1
                };
                for first in (run.first..run.first + run.width).step_by(width as usize) {
                    runs.push(class, Run { first, width });
                    order.run_starts.push(order.bytes);
                    order.bytes += u64::from(width) * plan.message_bytes();
                }
            }
            pieces_by_class.push(runs.pieces() - before);
        }
        match runs.iter().len() as u64 {
            0 => return Err(RequestError::NoWants.into()),
            1..=limits::REQUESTS => {}
            requests => {
                return Err(RequestError::TooMany { requests, limit: limits::REQUESTS }.into());
            }
        }
        if let Some(tickets) = cache.tickets() {
            let mut classes = pieces_by_class.into_iter().enumerate();
            classes.try_for_each(|(class, pieces)| tickets.check(class, pieces))?;
        }
        Ok(Self { runs: runs.into(), ..order })
    }

    /// Where the message of `piece` starts, if the order is for `cache`.
    pub(crate) fn start_of(&self, cache: &Cache, piece: &Piece) -> u64 {
        let message_bytes = cache.header.plans[piece.class as usize].message_bytes();
        self.run_starts[piece.run] + u64::from(piece.place) * message_bytes
    }

    /// The runs that bring what is missing of this order for `old` and its hashes, to the same places, with the cache `new`.
    /// `has_arrived` says which places are filled. It is `None` if the library of `new` lacks a message.
    pub(crate) fn rest(
        &self,
        (old, old_hashes): (&Cache, &Hashes),
        new: &Cache,
        has_arrived: impl Fn(u64) -> bool,
    ) -> Option<Self> {
        let all = (0..self.runs.pieces()).map(|piece| self.runs.piece(piece));
        let mut missing: Vec<Piece> =
            all.filter(|piece| !has_arrived(self.start_of(old, piece))).collect();
        // A call cannot be empty, and only a call's end brings the summary of its last round.
        if missing.is_empty() {
            missing.push(self.runs.piece(0));
        }

        // Each run, with its class and where it starts.
        let mut runs: Vec<(u32, Run, u64)> = Vec::new();
        let mut shift: u32 = 0;
        for piece in missing {
            let class = piece.class;
            let bytes = old.manifest.root().size(class).message_bytes;
            new.manifest
                .root()
                .sizes()
                .get(class as usize)
                .filter(|new| new.message_bytes == bytes)?;
            let likely = piece.message.wrapping_add(shift);
            let message = new.manifest.hashes().find(old_hashes, class, piece.message, likely)?;
            shift = message.wrapping_sub(piece.message);
            let start = self.start_of(old, &piece);
            match runs.last_mut() {
                Some((last_class, run, run_start))
                    if new.manifest.root().has_pieces()
                        && (*last_class, run.first + run.width) == (class, message)
                        && *run_start + u64::from(run.width) * bytes == start =>
                {
                    run.width += 1;
                }
                _ => runs.push((class, Run { first: message, width: 1 }, start)),
            }
        }
        let mut list = Runs::default();
        for &(class, run, _) in &runs {
            list.push(class, run);
        }
        let run_starts = runs.into_iter().map(|(.., start)| start).collect();
        Some(Self { runs: list.into(), run_starts, ..Self::default() })
    }
}

/// The requests in one class, by rising width.
fn plan_class(cache: &Cache, class: u32, spans: &[Span], rounding: Rounding) -> Vec<Planned> {
    let root = cache.manifest.root();
    let messages = root.size(class).messages;
    let is_ours = |&span: &usize| spans[span].class == class;
    let around = |span: usize, width: u32| {
        (Run::around(spans[span].messages.clone(), width, messages), vec![span])
    };
    let Rounding::Up { is_expanded, widths } = rounding else {
        return (0..spans.len())
            .filter(is_ours)
            .map(|span| around(span, spans[span].messages.len() as u32))
            .collect();
    };

    let hides_size = widths == Widths::Widest;
    let width_of = |span: &Span| match widths {
        Widths::Widest => root.widest(),
        Widths::OfLibrary => root.width_for(span.messages.len() as u32),
        Widths::PowersOfTwo => (span.messages.len() as u32).next_power_of_two().min(root.widest()),
    };
    let mut planned: Vec<Planned> = Vec::new();
    for width in spans.iter().map(width_of).collect::<BTreeSet<u32>>() {
        let alike = (0..spans.len()).filter(|&span| width_of(&spans[span]) == width);
        let count = alike.clone().filter(|span| hides_size || is_ours(span)).count();
        let count = if is_expanded && count > 0 { count.next_power_of_two() } else { count };
        let dummies = std::iter::repeat((Run::around(0..1, width, messages), Vec::new()));
        planned.extend(
            alike.filter(is_ours).map(|span| around(span, width)).chain(dummies).take(count),
        );
    }
    planned
}

/// Requests for as many pieces as the class has messages ask for each message once instead. So do those
/// that need several rounds, which together would download more than the class.
fn or_every_message(
    cache: &Cache,
    class: u32,
    planned: Vec<Planned>,
    rounding: Rounding,
) -> Vec<Planned> {
    let plan = &cache.header.plans[class as usize];
    let messages = plan.site().messages();
    let pieces: u64 = planned.iter().map(|(run, _)| u64::from(run.width)).sum();
    let is_long = cache.manifest.root().has_pieces() && pieces > limits::REQUESTS;
    let load = if is_long { plan.expected_load().max(1.0) } else { 1.0 };
    if matches!(rounding, Rounding::Exact) || (pieces as f64) * load < f64::from(messages) {
        return planned;
    }
    vec![(
        Run { first: 0, width: messages },
        planned.into_iter().flat_map(|(_, spans)| spans).collect(),
    )]
}
