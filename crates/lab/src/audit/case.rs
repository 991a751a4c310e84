//! What to audit.

use mupir_core::{Plan, Queries};

/// A plan, and the requests of a round.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Case {
    /// It must have been made for a message size.
    pub plan: Plan,
    /// The user of each request, from 1. A user may come several times.
    pub requests: Vec<u32>,
    /// How many consecutive messages each request wants. The default is 1.
    pub width: u32,
    /// Whether absent users are skipped. If not, the audit also checks that who asked stays hidden.
    pub skip_absent: bool,
    /// Whether to compare what all other parties see together: the databases, the coordinator and the
    /// other users. The default is to do so for a sealed plan, and else to take each database alone.
    pub joint: bool,
    /// How queries carry their selectors. The default is bits. An audit of keys is always sampled.
    pub queries: Queries,
    /// Draws for each demand vector, if the audit is sampled. The default takes a few seconds.
    pub draws: Option<u16>,
}

impl Case {
    /// One request for each user.
    pub fn new(plan: Plan) -> Self {
        let requests = (1..=plan.site().users()).collect();
        Self {
            joint: plan.is_sealed(),
            plan,
            requests,
            width: 1,
            skip_absent: false,
            queries: Queries::Bits,
            draws: None,
        }
    }
}
