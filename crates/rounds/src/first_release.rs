//! What the first release's `Join` call sends, which both of its ends must work out alike.

use mupir_core::Plan;
use mupir_core::internal::{Batch, ClassId, Lanes, Part, Roster};

/// The packets that `Join` sends one user for each stripe of one part.
pub struct GroupStream {
    /// One full group.
    pub batch: Batch,
    /// The user's place in it.
    pub member: u32,
    /// How many sums are sent, which are the first ones.
    pub sums: u64,
}

impl GroupStream {
    /// One for each part of `plan`. It blocks.
    pub fn of_plan(plan: &Plan, user: u32) -> Vec<Self> {
        plan.parts().iter().map(|part| Self::new(part, user)).collect()
    }

    fn new(part: &Part, user: u32) -> Self {
        let layout = part.segment().layout();
        let array = layout.array();
        let member = layout.member(user);
        let roster = Roster::of_users(array, array.members());
        let batch = Batch::new(ClassId::NONE, part, Lanes::ONE, roster)
            .expect("a plan's group fits a query");
        let users_from_group = part.point().site().users() - (user - member);
        let members = if layout.extras() { array.members() } else { users_from_group };
        Self { batch, member, sums: array.sums_of_first(members) }
    }

    /// How many rows each database has.
    pub fn rows(&self) -> impl Iterator<Item = u64> {
        self.batch.shapes().iter().map(|shape| shape.rows().count())
    }
}
