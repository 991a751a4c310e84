//! The three numbers that define a problem.

use crate::limits::{self, within};
use crate::plan::parts::PlanError;

/// The paper's (K, Ku, N): messages in the library, users, and databases.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Site {
    pub(crate) messages: u32,
    pub(crate) users: u32,
    pub(crate) databases: u32,
}

impl Site {
    /// Needs a message, a user and two databases.
    pub fn new(messages: u32, users: u32, databases: u32) -> Result<Self, PlanError> {
        if databases < 2 {
            return Err(PlanError::TooFewDatabases(databases));
        }
        for (what, value, limit) in [
            ("the number of messages", messages, limits::FILES),
            ("the number of users", users, limits::USERS),
            ("the number of databases", databases, limits::DATABASES),
        ] {
            if within(what, value.into(), limit)? == 0 {
                return Err(PlanError::Zero(what));
            }
        }
        Ok(Self { messages, users, databases })
    }

    /// K.
    pub fn messages(self) -> u32 {
        self.messages
    }

    /// Ku.
    pub fn users(self) -> u32 {
        self.users
    }

    /// N.
    pub fn databases(self) -> u32 {
        self.databases
    }
}
