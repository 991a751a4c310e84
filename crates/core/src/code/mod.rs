//! The codes: what each asks of the databases, its random draws, and how its answers are decoded.
//!
//! Each family of codes has a file that implements [`Rules`]. [`Code::rules`] is the one place that tells
//! them apart, and the rest of mupir asks a code for its properties.
//!
//! # Adding a code
//!
//! A database knows arrays and not codes, so a code whose queries fit today's layouts and rows needs no change
//! to the server or the protocol. It touches three files.
//!
//! 1. **A new file in `code/`** implements `Rules`, which has the code's properties, layout, rows, loads and
//!    draw, and `Draws`, which gives each database's query and each request's recipe. `compact.rs` is the
//!    shortest example. Take every random number from the `Choices` that `draw` is given, so that `explain` can
//!    fix the draws and `audit` can enumerate them.
//! 2. **This file** gets the module, a variant of `Code` with the next number, its arm in `Code::rules`, and
//!    its place in `Code::ALL`. The compiler demands the arm but not the place, without which a stored plan
//!    cannot be read back.
//! 3. **`plan/scheme.rs`** lists it among the codes of a scheme, so that the planner tries it. A scheme of its
//!    own also needs a place in `Scheme::NAMED`.
//!
//! All other code asks for a property, such as `has_lanes` or `combines_answers`. Where none fits, add one to
//! `Properties`, and the compiler asks the families for their values. Give the code's number in
//! `docs/formats.md`, and add it to `tests/core/coding.rs`. A new scheme should also join the list in
//! `PlanError::UnknownScheme`, the help of `--scheme`, and the sweeps and plots of `crates/lab`.

// What the families are written with.
pub(crate) mod choices;
pub(crate) mod combine;
pub(crate) mod demands;
mod differences;
mod equations;
pub(crate) mod ideal;
pub(crate) mod ramp;
pub(crate) mod rules;
pub(crate) mod scope;
mod sun_jafar;
pub(crate) mod trust;

// The families.
mod aligned;
mod compact;
mod no_privacy;
mod plain;
mod product;
mod sealed;
mod threshold;

use std::fmt;

use crate::code::rules::{Decoding, Holds, Privacy, Properties, Rules, Sends};
use crate::code::trust::Trust;

/// How one segment is cached and delivered. The numbers are stored in cache files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    /// Nothing is cached, and every message is sent.
    Broadcast = 0,
    /// Everything is cached, and nothing is sent.
    Cached = 1,
    /// The paper's scheme (Section V), for any K and any array.
    Aligned = 2,
    /// `Aligned` without extras, so its load does not grow with K.
    Compact = 3,
    /// Each user runs the Sun–Jafar code.
    Product = 4,
    /// Plain coded caching. It shows the demands to the first database.
    NoPrivacy = 5,
    /// `Aligned`'s queries for two messages and two users, who cache the sum of both messages' blocks.
    Cia = 6,
    /// Coded caching on selectors that a user's one-time ticket has made uniform.
    Sealed = 7,
    /// Ramp secret sharing, which holds against databases that collude, are silent or lie.
    Threshold = 8,
}

impl Code {
    const ALL: [Self; 9] = [
        Self::Broadcast,
        Self::Cached,
        Self::Aligned,
        Self::Compact,
        Self::Product,
        Self::NoPrivacy,
        Self::Cia,
        Self::Sealed,
        Self::Threshold,
    ];

    /// All that sets it apart from the other codes.
    pub(crate) fn rules(self) -> &'static dyn Rules {
        match self {
            Self::Broadcast => &plain::Broadcast,
            Self::Cached => &plain::Cached,
            Self::Aligned => &aligned::Aligned,
            Self::Compact => &compact::Compact,
            Self::Product => &product::Product,
            Self::NoPrivacy => &no_privacy::NoPrivacy,
            Self::Cia => &aligned::Cia,
            Self::Sealed => &sealed::Sealed,
            Self::Threshold => &threshold::ThresholdCode,
        }
    }

    /// The code with `number` in a stored plan. It is never one that shows the demands, so neither a cache
    /// file nor a coordinator can turn privacy off.
    pub(crate) fn from_stored(number: u32) -> Option<Self> {
        let code = Self::ALL.into_iter().find(|&code| code as u32 == number)?;
        (code.properties().privacy != Privacy::None).then_some(code)
    }

    /// Whether its queries depend on requests. The others serve any number at one cost.
    pub fn has_selectors(self) -> bool {
        self.properties().sends == Sends::Selections
    }

    /// Whether it sends its segment of every message, however few users ask.
    pub fn sends_every_message(self) -> bool {
        self.properties().sends == Sends::EveryMessage
    }

    /// Whether its users cache all of its segment.
    pub(crate) fn sends_nothing(self) -> bool {
        self.properties().sends == Sends::Nothing
    }

    /// Whether one request can bring a message in each of several lanes. The other codes make a
    /// request for each piece.
    pub fn has_lanes(self) -> bool {
        self.properties().has_lanes
    }

    /// Whether its selectors can be sent as keys, where there are two databases.
    pub(crate) fn has_keys(self) -> bool {
        self.rules().key_rules().is_some()
    }

    /// Whether a lane is one row at each database, which can then sum whole stripes before it cuts them up.
    pub(crate) fn sums_whole_stripes(self) -> bool {
        self.properties().sums_whole_stripes
    }

    /// Whether its requests are made on tickets, so that only their users know what they are for.
    pub(crate) fn uses_tickets(self) -> bool {
        self.properties().privacy == Privacy::Tickets
    }

    /// Whether the answers of all databases are checked and combined before they are decoded. Its queries
    /// are then over a field, and it can do without the spare databases.
    pub fn combines_answers(self) -> bool {
        self.properties().decoding == Decoding::Combined
    }

    /// Whether every equation adds two databases' whole answers.
    pub(crate) fn decodes_from_differences(self) -> bool {
        self.properties().decoding == Decoding::Differences
    }

    /// Whether the first release can read a plan that has it.
    pub(crate) fn is_in_first_release(self) -> bool {
        self.properties().is_in_first_release
    }

    /// Whether it can hold against all that `trust` names.
    pub(crate) fn can_meet(self, trust: Trust) -> bool {
        match self.properties().holds {
            Holds::UsualTrust => trust == Trust::USUAL,
            Holds::AnyCollusion => trust.spare == 0,
            Holds::AnyTrust => true,
        }
    }

    fn properties(self) -> Properties {
        self.rules().properties()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.properties().name)
    }
}
