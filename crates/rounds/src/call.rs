//! What one user asks for at once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use mupir_core::internal::{Bitmap, ClassId, Demand, Lanes, Request, Run};
use mupir_core::{LibraryId, Plan};

/// One user's requests. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub struct Call {
    /// The user, from 0.
    pub user: u32,
    /// Calls of one user that have the same number here, other than 0, may share a round.
    pub client: u64,
    /// The library of the user's cache.
    pub library: LibraryId,
    /// The plan of each size class that is asked.
    pub plans: BTreeMap<u32, Plan>,
    /// The messages that it asks for.
    pub runs: Arc<Runs>,
    /// Under a sealed plan, the selectors of each piece. A coordinator then knows no messages.
    pub sealed: Arc<[Bitmap]>,
    /// Whether its pieces may come in several rounds.
    pub takes_turns: bool,
    /// Whether only steady rounds may serve it.
    pub is_steady: bool,
    /// Whether it must neither start a lingering clock nor keep one running.
    pub is_passive: bool,
    /// Whether it takes only the lanes of steady rounds that no other call wants.
    pub is_filler: bool,
}

/// Runs of messages, by class. Their pieces are numbered run after run, and by lane within each.
#[derive(Default)]
pub struct Runs {
    /// Each with its class, and the number of its first piece.
    list: Vec<(u32, Run, usize)>,
}

/// One message of a run.
pub struct Piece {
    /// Its size class.
    pub class: u32,
    /// Its number there.
    pub message: u32,
    /// The place of its run among the runs.
    pub run: usize,
    /// Its own place among that run's messages.
    pub place: u32,
}

impl Runs {
    /// Adds `run`, whose class is not before the last one's.
    pub fn push(&mut self, class: u32, run: Run) {
        self.list.push((class, run, self.pieces()));
    }

    /// Each, after its class.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u32, Run)> {
        self.list.iter().map(|&(class, run, _)| (class, run))
    }

    /// How many messages they have together.
    pub fn pieces(&self) -> usize {
        self.list.last().map_or(0, |(_, run, first)| first + run.width as usize)
    }

    /// The one with this number.
    pub fn piece(&self, piece: usize) -> Piece {
        let index = self.list.partition_point(|&(.., first)| first <= piece) - 1;
        let (class, run, first) = self.list[index];
        let message = run.message((piece - first) as u32);
        Piece { class, message, run: index, place: message - run.first }
    }
}

impl Call {
    /// How many pieces it asks for.
    pub fn pieces(&self) -> usize {
        self.runs.pieces()
    }

    /// The requests for some of its pieces, without their demands.
    pub(crate) fn requests(&self, pieces: Range<usize>) -> impl Iterator<Item = Request<'_>> {
        self.runs.list.iter().filter_map(move |&(index, run, first)| {
            let lane = |piece: usize| piece.saturating_sub(first).min(run.width as usize) as u32;
            let lanes = Lanes::new(run.width, lane(pieces.start)..lane(pieces.end))?;
            let class = ClassId { library: self.library, index };
            Some(Request { class, plan: &self.plans[&index], user: self.user, lanes })
        })
    }

    pub(crate) fn demand(&self, piece: usize) -> Demand {
        Demand { message: self.runs.piece(piece).message, sealed: self.sealed.get(piece).cloned() }
    }
}
