//! The parts of recipes that several families share.

use crate::code::demands::Demands;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, Recipe, RowRun, Term};

/// `rows`, with the `terms` of each request in the group of `seat`.
pub(super) fn equation(
    seat: &Seat,
    rows: Vec<RowRun>,
    terms: impl Fn(usize) -> Vec<Term>,
) -> Equation {
    let each = terms(seat.request()).len();
    let mut all = Vec::new();
    for request in seat.group_requests() {
        match request {
            Some(request) => all.extend(terms(request)),
            None => all.resize(all.len() + each, Term::default()),
        }
    }
    Equation { rows, terms: all }
}

/// The row that names `message` alone, which holds its extras.
pub(super) fn row_of_extras(seat: &Seat, message: u32) -> RowRun {
    for (database, shape) in (0..).zip(&*seat.shapes) {
        if let Some(first) = shape.rows().alone(message) {
            return RowRun { database, first, count: 1 };
        }
    }
    unreachable!("a code with extras has a row for each message")
}

/// Each slot has a packet that adds up that slot of each member's wanted message. Symbol j of a block
/// comes from database j, or from the combined symbol that stands in for it.
pub(super) fn plain_coded_caching(seat: &Seat, demands: &Demands, wanted: u32) -> Recipe {
    let size = seat.layout().symbol_packets();
    let mut slots = Vec::new();
    for slot in 0..seat.layout().slots() {
        let first = demands.row(wanted) * size + slot % size;
        let row = RowRun { database: slot / size, first, count: 1 };
        slots.push(equation(seat, vec![row], |request| {
            vec![Term { message: demands.in_lane_of(request, wanted), slot: slot + 1 }]
        }));
    }
    Recipe::of_slots(slots)
}
