//! What the first release can read and answer. This file serves only its clients and databases.

use crate::limits;
use crate::plan::part::{Part, suits_gathering};
use crate::plan::point::Point;
use crate::query::roster::Roster;

/// Its limit on an array's blocks times its members.
const ARRAY_CELLS: u64 = 1 << 22;

/// Whether it can run `point` on a segment of `length` bytes, or of any length.
pub(crate) fn runs(point: &Point, length: Option<u64>) -> bool {
    let array = point.layout.array();
    array.is_plain()
        && !point.needs_threshold()
        && array.members() <= point.site.users
        && u64::from(array.members() * array.blocks()) <= ARRAY_CELLS
        && point.answers <= limits::ANSWER_PACKETS
        && length.is_none_or(|length| suits_gathering(point, length, point.answers).is_ok())
}

/// Whether it can read `part` from a plan, and answer for it. It sends all groups in one query.
pub(crate) fn knows(part: &Part) -> bool {
    let stripe_answers = part.point.answers * u64::from(part.segment.packet_bytes());
    part.point.code.is_in_first_release()
        && runs(&part.point, Some(part.segment.length()))
        && stripe_answers <= limits::STRIPE_BYTES
}

/// Whether it can be told `roster`. It knows only a number of users, who fill at least one group.
pub(crate) fn counts(roster: &Roster) -> bool {
    roster.is_of_users() && !roster.counts().contains(&0)
}
