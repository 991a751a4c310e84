//! What each code must define.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::ideal::IdealPoint;
use crate::code::scope::Scope;
use crate::limits;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::Recipe;

/// One code. All but [`Self::draw`] is its public side, which is the same in every round.
pub(crate) trait Rules {
    fn properties(&self) -> Properties;

    /// Its layout on `array`. A code with selectors is given only arrays that have a sum. The others have
    /// one layout each, and ignore the array.
    fn layout(&self, scope: Scope, array: Array) -> Result<Layout, QueryError>;

    /// The rows of the query to `database`.
    fn rows(&self, scope: Scope, database: u32) -> Rows;

    /// The packets that all databases send for one sum and one lane, counted without listing the rows.
    fn total_rows(&self, scope: Scope, layout: &Layout) -> u64;

    /// Its points by the formulas, for so many `users` and with no limit on L.
    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint>;

    /// Makes every random choice for a batch (the paper's Section V, private delivery).
    fn draw(&self, demands: Demands, layout: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws>;

    /// How it draws keys in place of selectors, if it can.
    fn key_rules(&self) -> Option<DrawKeys> {
        None
    }

    /// The only array that it runs on, if it has one of its own.
    fn own_array(&self) -> Option<Array> {
        None
    }

    /// Checks that it can serve a site of so many users.
    fn check_users(&self, _users: u32) -> Result<(), QueryError> {
        Ok(())
    }

    /// Bits of one request's selectors at one database.
    fn selector_bits(&self, scope: Scope, layout: &Layout) -> u64 {
        scope.bits_for_each_message(layout)
    }

    /// The most bytes of selectors in one query.
    fn selector_limit(&self) -> u64 {
        limits::QUERY_BYTES
    }

    /// The most packets that all databases may be asked for in one stripe of a batch. A database sends no
    /// more than its library for one query, so a code needs this if no round can send its segment whole.
    fn answer_limit(&self, _scope: Scope, _layout: &Layout) -> u64 {
        u64::MAX
    }
}

/// [`Rules::draw`], for a batch whose queries have keys.
pub(crate) type DrawKeys = fn(Demands, &mut dyn Choices) -> Box<dyn Draws>;

/// The demands of a batch, and a draw for each. It has no `Debug`, so it cannot reach a log.
pub(crate) trait Draws: Send + Sync {
    /// The query to `database`, which has `shape`.
    fn query(&self, shape: &Shape, database: u32) -> Query;

    /// How the request in `seat` decodes message `wanted`.
    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe;
}

/// What the rest of mupir may ask of a code. The methods of [`super::Code`] say what each is for.
pub(crate) struct Properties {
    pub(crate) name: &'static str,
    pub(crate) sends: Sends,
    pub(crate) privacy: Privacy,
    pub(crate) holds: Holds,
    pub(crate) decoding: Decoding,
    pub(crate) has_lanes: bool,
    pub(crate) sums_whole_stripes: bool,
    pub(crate) is_in_first_release: bool,
}

/// What the databases send of a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sends {
    Nothing,
    EveryMessage,
    /// Sums of what each request's selectors pick.
    Selections,
}

/// What hides the demands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Privacy {
    /// Nothing does, so only the instruments can run the code.
    None,
    /// The queries depend on no request.
    FixedQueries,
    /// The draws of each round.
    Draws,
    /// Each user's one-time tickets.
    Tickets,
}

/// The sites that a code may run at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holds {
    /// No two databases collude, and none is spare.
    UsualTrust,
    /// Any number collude, but none is spare.
    AnyCollusion,
    AnyTrust,
}

/// What a recipe's rows are read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoding {
    /// The answers as they are sent.
    Answers,
    /// The answers, or just as well their differences from the first database's.
    Differences,
    /// The symbols that the answers are combined into.
    Combined,
}
