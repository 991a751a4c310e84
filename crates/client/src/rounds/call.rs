//! What one user asks for at once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{Bitmap, ClassId, Demand, Lanes, Request, Run};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Plan};
use mupir_wire::internal::{Capabilities, Feature, REVISION};
use mupir_wire::pb;
use tonic::Status;

/// One user's requests. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub struct Call {
    /// The user, from 0.
    pub user: u32,
    /// Calls of one user that have the same number here, other than 0, may share a round.
    pub(crate) client: u64,
    /// The library of the user's cache.
    pub library: LibraryId,
    /// The plan of each size class that is asked.
    pub plans: BTreeMap<u32, Plan>,
    pub(crate) runs: Arc<Runs>,
    /// Under a sealed plan, the selectors of each piece. A coordinator then knows no messages.
    pub(crate) sealed: Arc<[Bitmap]>,
    /// Whether its pieces may come in several rounds.
    pub takes_turns: bool,
    /// Whether only steady rounds may serve it.
    pub(crate) is_steady: bool,
    /// Whether it must neither start a lingering clock nor keep one running.
    pub(crate) is_passive: bool,
}

/// Runs of messages, by class. Their pieces are numbered run after run, and by lane within each.
#[derive(Default)]
pub(crate) struct Runs {
    /// Each with its class, and the number of its first piece.
    list: Vec<(u32, Run, usize)>,
}

/// One message of a run.
pub(crate) struct Piece {
    pub(crate) class: u32,
    pub(crate) message: u32,
    /// The place of its run among the runs, and its own among that run's messages.
    pub(crate) run: usize,
    pub(crate) place: u32,
}

impl Runs {
    pub(crate) fn push(&mut self, class: u32, run: Run) {
        self.list.push((class, run, self.pieces()));
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (u32, Run)> {
        self.list.iter().map(|&(class, run, _)| (class, run))
    }

    pub(crate) fn pieces(&self) -> usize {
        self.list.last().map_or(0, |(_, run, first)| first + run.width as usize)
    }

    pub(crate) fn piece(&self, piece: usize) -> Piece {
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

    /// What [`Self::to_wants`] gives if `user` asks for `runs` of a library that is only studied. Under a
    /// sealed plan, each run is one message, and has its selectors in `sealed`.
    pub fn wants_for(plan: &Plan, user: u32, runs: &[Run], sealed: Vec<Bitmap>) -> pb::Wants {
        let ClassId { library, index } = ClassId::NONE;
        let mut all = Runs::default();
        for &run in runs {
            all.push(index, run);
        }
        let call = Self {
            user,
            client: 0,
            library,
            plans: [(index, plan.clone())].into(),
            runs: all.into(),
            sealed: sealed.into(),
            takes_turns: true,
            is_steady: false,
            is_passive: false,
        };
        call.to_wants(true)
    }

    /// All that a coordinator is told. Of a sealed request, that is only its selectors.
    pub(crate) fn to_wants(&self, listens: bool) -> pb::Wants {
        let of_class = |runs: &[(u32, Run, usize)]| {
            let class = runs[0].0;
            let mut want = pb::Want {
                class,
                plan: self.plans[&class].to_bytes().into(),
                ..Default::default()
            };
            let is_wide = runs.iter().any(|(_, run, _)| run.width > 1);
            for &(_, run, piece) in runs {
                match self.sealed.get(piece) {
                    Some(selectors) => want.selectors.push(selectors.bytes().clone()),
                    None => want.messages.push(run.first),
                }
                want.widths.extend(is_wide.then_some(run.width));
            }
            want
        };
        pb::Wants {
            user: self.user,
            library_id: self.library.0.to_vec().into(),
            classes: self.runs.list.chunk_by(|a, b| a.0 == b.0).map(of_class).collect(),
            listens,
            revision: REVISION,
            client: self.client,
            steady: self.is_steady,
            passive: self.is_passive,
        }
    }
}

/// Checks a call as far as that can be done without the databases. Nothing is built.
impl TryFrom<pb::Wants> for Call {
    type Error = Status;

    fn try_from(wants: pb::Wants) -> Result<Self, Status> {
        let invalid = Status::invalid_argument;
        let too_large = |error: limits::TooLarge| Status::out_of_range(error.to_string());
        let library =
            wants.library_id[..].try_into().map_err(|_| invalid("a malformed library id"))?;
        let in_order = wants.classes.is_sorted_by(|a, b| a.class < b.class);
        if !in_order
            || wants.classes.last().is_none_or(|last| u64::from(last.class) >= limits::CLASSES)
        {
            return Err(invalid("the wants must be for some classes, in order"));
        }
        let requests =
            wants.classes.iter().map(|want| (want.messages.len() + want.selectors.len()) as u64);
        within("the number of requests", requests.sum(), limits::REQUESTS).map_err(too_large)?;

        let mut plans = BTreeMap::new();
        let mut runs = Runs::default();
        let mut sealed = Vec::new();
        for want in &wants.classes {
            let plan = Plan::from_bytes(&want.plan);
            let plan = plan.ok_or_else(|| {
                invalid("the cache's plan is damaged, or needs a newer coordinator; prefetch again")
            })?;
            if wants.user >= plan.site().users() {
                return Err(invalid("the cache's plan has no such user"));
            }
            let read = read_runs(want, &plan, &mut sealed).filter(|read| !read.is_empty());
            let read =
                read.ok_or_else(|| invalid("the request names no message of the library"))?;
            read.into_iter().for_each(|run| runs.push(want.class, run));
            plans.insert(want.class, plan);
        }
        within("the number of pieces", runs.pieces() as u64, 2 * limits::FILES)
            .map_err(too_large)?;
        if ![0, runs.pieces()].contains(&sealed.len()) {
            return Err(invalid("either all plans of a cache are sealed, or none"));
        }
        Ok(Self {
            user: wants.user,
            client: wants.client,
            library: LibraryId(library),
            plans,
            runs: runs.into(),
            sealed: sealed.into(),
            takes_turns: Capabilities::new(wants.revision, "").has(Feature::Turns),
            is_steady: wants.steady,
            is_passive: wants.passive,
        })
    }
}

/// The runs of `want`, if they lie in the library. Sealed ones add their selectors to `sealed`.
fn read_runs(want: &pb::Want, plan: &Plan, sealed: &mut Vec<Bitmap>) -> Option<Vec<Run>> {
    let messages = plan.site().messages();
    if plan.is_sealed() {
        let read = |bytes: &Bytes| {
            sealed.push(Bitmap::from_bytes(bytes.clone(), messages).filter(|_| !bytes.is_empty())?);
            Some(Run { first: 0, width: 1 })
        };
        return want.selectors.iter().map(read).collect();
    }
    let widths = want.widths.iter().copied().chain(std::iter::repeat(1));
    let read = |(&first, width): (&u32, u32)| {
        (width > 0 && first.checked_add(width)? <= messages).then_some(Run { first, width })
    };
    want.messages.iter().zip(widths).map(read).collect()
}
