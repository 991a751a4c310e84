//! Sharing the lanes of a steady round among the waiting calls. No database can see any of it.

use std::collections::HashMap;
use std::ops::Range;

use mupir_core::Plan;

use crate::rounds::call::Call;

/// A call's next pieces are looked for among this many widths of them.
const WIDTHS_AHEAD: usize = 2;

/// The pieces of a call that no round has served.
pub(crate) struct Unserved {
    /// Those that have been looked at, and found their lane taken or their round lost.
    passed_over: Vec<usize>,
    untried: Range<usize>,
    /// How many are in rounds that have not ended.
    in_flight: usize,
    /// How many rounds in a row have had no lane for it.
    rounds_without: u32,
}

/// The lanes of one round.
struct Table<'a> {
    /// How many members each part with lanes has. A piece needs its lane in each.
    members: Vec<u32>,
    width: u32,
    /// By part, member and lane, the message that it carries.
    taken: HashMap<(usize, u32, u32), u32>,
    calls: Vec<(&'a Call, &'a mut Unserved)>,
    /// For each call.
    served: Vec<Vec<usize>>,
}

impl Unserved {
    pub(crate) fn new(pieces: Range<usize>) -> Self {
        Self { passed_over: Vec::new(), untried: pieces, in_flight: 0, rounds_without: 0 }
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

    pub(crate) fn is_done(&self) -> bool {
        self.waiting() + self.in_flight == 0
    }

    fn waiting(&self) -> usize {
        self.passed_over.len() + self.untried.len()
    }
}

/// For each of `calls`, the pieces that the next round of `plan` carries at `width`.
///
/// The calls with the least left go first, so a short file does not wait for a long one. Each round
/// that a call misses halves what counts as left, so none waits for ever.
pub(crate) fn assign(
    plan: &Plan,
    width: u32,
    calls: Vec<(&Call, &mut Unserved)>,
) -> Vec<Vec<usize>> {
    let with_lanes = plan.parts().iter().filter(|part| part.point().code().has_lanes());
    let members = with_lanes.map(|part| part.segment().layout().array().members()).collect();
    let mut order: Vec<usize> = (0..calls.len()).collect();
    order.sort_by_key(|&index| {
        let unserved = &calls[index].1;
        unserved.waiting().checked_shr(unserved.rounds_without).unwrap_or(0)
    });
    let mut table = Table {
        members,
        width,
        taken: HashMap::new(),
        served: vec![Vec::new(); calls.len()],
        calls,
    };

    // Each user first gets its equal part of its member's lanes, and then whatever is left.
    let mut allowances = table.equal_parts();
    for &index in &order {
        let allowance = allowances.entry(table.calls[index].0.user).or_default();
        *allowance = allowance.saturating_sub(table.serve(index, *allowance));
    }
    for &index in &order {
        table.serve(index, width as usize - table.served[index].len().min(width as usize));
        let unserved = &mut table.calls[index].1;
        unserved.rounds_without =
            if table.served[index].is_empty() { unserved.rounds_without + 1 } else { 0 };
    }
    table.served
}

/// Whether one round of `width` can carry all pieces of `call`.
pub(crate) fn fits_one_round(call: &Call, width: u32) -> bool {
    let mut lanes: HashMap<u32, u32> = HashMap::new();
    let mut messages = (0..call.pieces()).map(|piece| call.runs.piece(piece).message);
    messages.all(|message| *lanes.entry(message % width).or_insert(message) == message)
}

impl Table<'_> {
    /// For each user that waits, the width over the users that share a member with it.
    fn equal_parts(&self) -> HashMap<u32, usize> {
        let waiting = self.calls.iter().filter(|(_, unserved)| unserved.waiting() > 0);
        let mut parts: HashMap<u32, usize> = waiting.map(|(call, _)| (call.user, 0)).collect();
        let mut sharing: HashMap<(usize, u32), u32> = HashMap::new();
        for seat in parts.keys().flat_map(|&user| self.seats(user)) {
            *sharing.entry(seat).or_default() += 1;
        }
        for (&user, part) in &mut parts {
            let users = self.seats(user).map(|seat| sharing[&seat]).max().unwrap_or(1);
            *part = self.width.div_ceil(users) as usize;
        }
        parts
    }

    /// Gives the call at `index` up to `most` more pieces, and says how many it got. A call that takes no
    /// turns gets all or none.
    fn serve(&mut self, index: usize, most: usize) -> usize {
        let (call, unserved) = &mut self.calls[index];
        let call: &Call = call;
        let ahead = if call.takes_turns { WIDTHS_AHEAD * self.width as usize } else { usize::MAX };
        let more = ahead.saturating_sub(unserved.passed_over.len());
        unserved.passed_over.extend(unserved.untried.by_ref().take(more));
        let mut candidates = std::mem::take(&mut unserved.passed_over);

        let message = |piece: usize| call.runs.piece(piece).message;
        let most = match call.takes_turns {
            true => most,
            false if candidates.iter().all(|&piece| self.is_free(call.user, message(piece))) => {
                usize::MAX
            }
            false => 0,
        };
        let mut count = 0;
        candidates.retain(|&piece| {
            let is_served = count < most && self.is_free(call.user, message(piece));
            if is_served {
                self.take(call.user, message(piece));
                self.served[index].push(piece);
                count += 1;
            }
            !is_served
        });
        let unserved = &mut self.calls[index].1;
        unserved.passed_over = candidates;
        unserved.in_flight += count;
        count
    }

    /// Whether the lane of `message` is free for `user`, or carries that message already.
    fn is_free(&self, user: u32, message: u32) -> bool {
        self.seats(user).all(|(part, member)| {
            self.taken
                .get(&(part, member, message % self.width))
                .is_none_or(|&other| other == message)
        })
    }

    fn take(&mut self, user: u32, message: u32) {
        for (part, members) in self.members.iter().enumerate() {
            self.taken.insert((part, user % members, message % self.width), message);
        }
    }

    /// Each part with lanes, and the member that `user` is there.
    fn seats(&self, user: u32) -> impl Iterator<Item = (usize, u32)> {
        self.members.iter().map(move |members| user % members).enumerate()
    }
}
