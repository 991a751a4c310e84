//! Sharing the lanes of a steady round among the waiting calls. No database can see any of it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;

use mupir_core::Plan;

use crate::call::Call;

/// A call's next pieces are looked for among this many widths of them.
const WIDTHS_AHEAD: usize = 2;
/// A user that has had no lane for this many rounds goes before all others.
const LONGEST_WAIT: u32 = 32;
/// A call that stays the oldest has the calls go by age in one of so many rounds.
const AGE_PERIOD: u32 = 4;

/// The pieces of a call that no round has served.
pub(crate) struct Unserved {
    /// Those that have been looked at, and found their lane taken or their round lost.
    passed_over: Vec<usize>,
    untried: Range<usize>,
    /// How many are in rounds that have not ended.
    in_flight: usize,
    /// How many rounds in a row have had no lane for it.
    rounds_without: u32,
    /// In how many rounds it has been the oldest call that needs lanes.
    rounds_as_oldest: u32,
}

/// The lanes of one round.
struct LaneTable {
    /// How many members each part with lanes has. A piece needs its lane in each.
    members: Vec<u32>,
    width: u32,
    /// By part, member and lane, the message that it carries.
    taken: HashMap<(usize, u32, u32), u32>,
}

impl Unserved {
    pub(crate) fn new(pieces: Range<usize>) -> Self {
        Self {
            passed_over: Vec::new(),
            untried: pieces,
            in_flight: 0,
            rounds_without: 0,
            rounds_as_oldest: 0,
        }
    }

    pub(crate) fn untried(&self) -> Range<usize> {
        self.untried.clone()
    }

    /// Notes that the round of `pieces` has ended. Unless it `succeeded`, they wait again.
    pub(crate) fn land(&mut self, pieces: &[usize], succeeded: bool) {
        self.in_flight -= pieces.len();
        if !succeeded {
            self.passed_over.splice(..0, pieces.iter().copied());
        }
    }

    pub(crate) fn needs_lanes(&self) -> bool {
        !self.passed_over.is_empty() || !self.untried.is_empty()
    }

    pub(crate) fn is_done(&self) -> bool {
        !self.needs_lanes() && self.in_flight == 0
    }
}

/// For each of `calls`, which come oldest first, the pieces that the next round of `plan` carries at `width`.
///
/// Most rounds go by length, so a short file does not wait for a long one. A few go by age, so no
/// crowd of short files keeps a long one waiting for ever. Fillers go after reads, and passive calls last.
pub(crate) fn assign(
    plan: &Plan,
    width: u32,
    mut calls: Vec<(&Call, &mut Unserved)>,
) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> =
        if goes_by_age(&mut calls) { (0..calls.len()).collect() } else { by_length(&calls) };
    // If a call that keeps the clock running waited for one that does not, the clock would show that one.
    order.sort_by_key(|&index| (calls[index].0.is_passive, calls[index].0.is_filler));
    let with_lanes = plan.parts().iter().filter(|part| part.point().code().has_lanes());
    let members = with_lanes.map(|part| part.segment().layout().array().members()).collect();
    let mut table = LaneTable { members, width, taken: HashMap::new() };
    let mut served = vec![Vec::new(); calls.len()];
    for index in order {
        let (call, unserved) = &mut calls[index];
        served[index] = table.serve(call, unserved);
    }
    served
}

/// Counts this round for the oldest call, and says whether its time has come.
fn goes_by_age(calls: &mut [(&Call, &mut Unserved)]) -> bool {
    let mut waiting = calls.iter_mut().filter(|(call, _)| !call.is_filler);
    let Some((_, oldest)) = waiting.find(|(_, unserved)| unserved.needs_lanes()) else {
        return false;
    };
    oldest.rounds_as_oldest += 1;
    oldest.rounds_as_oldest % AGE_PERIOD == 0
}

/// The places of `calls`, the shortest first. Among calls of about one length, users take turns, and each
/// user's calls keep their order.
fn by_length(calls: &[(&Call, &mut Unserved)]) -> Vec<usize> {
    let mut waits: HashMap<u32, u32> = HashMap::new();
    for (call, unserved) in calls.iter().filter(|(call, _)| !call.is_filler) {
        let wait = waits.entry(call.user).or_insert(u32::MAX);
        *wait = unserved.rounds_without.min(*wait);
    }
    let mut order: Vec<usize> = (0..calls.len()).collect();
    order.sort_by_key(|&index| {
        let call = calls[index].0;
        let wait = waits.get(&call.user).copied().unwrap_or(0);
        (wait < LONGEST_WAIT, call.pieces().next_power_of_two(), Reverse(wait))
    });
    order
}

/// Whether one round of `width` can carry all pieces of `call`.
pub(crate) fn fits_one_round(call: &Call, width: u32) -> bool {
    let mut lanes: HashMap<u32, u32> = HashMap::new();
    let mut messages = (0..call.pieces()).map(|piece| call.runs.piece(piece).message);
    messages.all(|message| *lanes.entry(message % width).or_insert(message) == message)
}

impl LaneTable {
    /// Gives `call` the lanes that are free for its next pieces. One that takes no turns gets all or none.
    fn serve(&mut self, call: &Call, unserved: &mut Unserved) -> Vec<usize> {
        let ahead = if call.takes_turns { WIDTHS_AHEAD * self.width as usize } else { usize::MAX };
        let more = ahead.saturating_sub(unserved.passed_over.len());
        unserved.passed_over.extend(unserved.untried.by_ref().take(more));

        let message = |piece: usize| call.runs.piece(piece).message;
        let may_go = call.takes_turns
            || unserved.passed_over.iter().all(|&piece| self.is_free(call.user, message(piece)));
        let is_served = |piece: &mut usize| may_go && self.take(call.user, message(*piece));
        let served: Vec<usize> = unserved.passed_over.extract_if(.., is_served).collect();
        unserved.in_flight += served.len();
        unserved.rounds_without = if served.is_empty() { unserved.rounds_without + 1 } else { 0 };
        served
    }

    /// Whether the lane of `message` is free for `user`, or carries that message already.
    fn is_free(&self, user: u32, message: u32) -> bool {
        self.lanes(user, message)
            .all(|lane| self.taken.get(&lane).is_none_or(|&other| other == message))
    }

    /// Takes that lane, and says whether it could.
    fn take(&mut self, user: u32, message: u32) -> bool {
        let is_free = self.is_free(user, message);
        let lanes: Vec<_> = self.lanes(user, message).filter(|_| is_free).collect();
        self.taken.extend(lanes.into_iter().map(|lane| (lane, message)));
        is_free
    }

    /// The lane of `message` at the member that `user` is, in each part.
    fn lanes(&self, user: u32, message: u32) -> impl Iterator<Item = (usize, u32, u32)> {
        self.members
            .iter()
            .enumerate()
            .map(move |(part, members)| (part, user % members, message % self.width))
    }
}
