//! What users ask of a round.

use std::ops::Range;

use crate::library::id::ClassId;
use crate::plan::class_plan::Plan;
use crate::query::lanes::Lanes;

/// That a user wants one message in each of some lanes, but not which. Each of those is a piece.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The size class that the messages are in.
    pub class: ClassId,
    /// The plan of the user's cache.
    pub plan: &'a Plan,
    /// The user, from 0.
    pub user: u32,
    /// The lanes, whose width is at most the number of messages.
    pub lanes: Lanes,
}

/// Consecutive messages that a user wants. It is a demand, so it has no `Debug`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Run {
    /// The first message.
    pub first: u32,
    /// How many there are, which is at least 1.
    pub width: u32,
}

/// What a round does about the users who have no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    /// They get dummy requests, so that the databases do not learn who took part.
    Filled,
    /// They cost nothing, and the databases learn which members ask.
    Skipped,
}

impl<'a> Request<'a> {
    /// A request for one message of a library that is only studied.
    pub fn single(plan: &'a Plan, user: u32) -> Self {
        Self { class: ClassId::NONE, plan, user, lanes: Lanes::ONE }
    }
}

impl Run {
    /// The run of `width` messages that has all of `wanted`, in a class of `messages`.
    pub fn around(wanted: Range<u32>, width: u32, messages: u32) -> Self {
        let width = width.min(messages);
        Self { first: wanted.start.min(messages - width), width }
    }

    /// Its message in `lane`. Pieces are always listed by lane, since that order shows no demand.
    pub fn message(self, lane: u32) -> u32 {
        self.first + (lane + self.width - self.first % self.width) % self.width
    }
}
