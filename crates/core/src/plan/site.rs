//! The numbers that define a problem.

use crate::code::scope::Scope;
use crate::code::trust::Trust;
use crate::limits::{self, within};
use crate::plan::error::PlanError;
use crate::query::lanes::Lanes;

/// The paper's (K, Ku, N): messages in the library, users, and databases.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Site {
    pub(crate) messages: u32,
    pub(crate) users: u32,
    pub(crate) databases: u32,
    pub(crate) asking: u32,
    pub(crate) trust: Trust,
}

impl Site {
    /// Needs a message, a user and two databases.
    pub fn new(messages: u32, users: u32, databases: u32) -> Result<Self, PlanError> {
        if databases < 2 {
            return Err(PlanError::TooFewDatabases(databases));
        }
        Self::allowing_one_database(messages, users, databases)
    }

    /// As [`Self::new`], but one database will do. Only the `sealed` scheme can be planned for that.
    pub fn allowing_one_database(
        messages: u32,
        users: u32,
        databases: u32,
    ) -> Result<Self, PlanError> {
        if databases == 0 {
            return Err(PlanError::TooFewDatabases(databases));
        }
        for (what, value, limit) in [
            ("the number of messages", messages, limits::MESSAGES),
            ("the number of users", users, limits::USERS),
            ("the number of databases", databases, limits::DATABASES),
        ] {
            if within(what, value.into(), limit)? == 0 {
                return Err(PlanError::Zero(what));
            }
        }
        Ok(Self { messages, users, databases, asking: users, trust: Trust::USUAL })
    }

    /// The same site, where about `asking` users ask in a round and absent users are skipped. Its
    /// plans have the lowest expected load when each user asks with probability `asking` / Ku.
    pub fn with_asking(self, asking: u32) -> Result<Self, PlanError> {
        if !(1..=self.users).contains(&asking) {
            return Err(PlanError::Asking { asking, users: self.users });
        }
        Ok(Self { asking, ..self })
    }

    /// The same site, where any `collude` databases may pool their queries, and `spare` more are asked
    /// than are needed. A round then outlasts d silent databases and e that lie, if d + 2e ≤ `spare`.
    ///
    /// # Errors
    ///
    /// It fails unless the site has more databases than those two numbers together.
    pub fn with_threshold(self, collude: u32, spare: u32) -> Result<Self, PlanError> {
        let trust = Trust { collude, spare };
        if collude == 0 {
            return Err(PlanError::Zero("the number of databases that may collude"));
        }
        if trust != Trust::USUAL && trust.symbols(self.databases) == 0 {
            return Err(PlanError::Threshold { databases: self.databases, collude, spare });
        }
        Ok(Self { trust, ..self })
    }

    /// How many databases may pool their queries. Unless it was set, that is 1.
    pub fn collude(self) -> u32 {
        self.trust.collude
    }

    /// How many more databases are asked than are needed. Unless it was set, that is 0.
    pub fn spare(self) -> u32 {
        self.trust.spare
    }

    /// Both of those.
    #[doc(hidden)]
    pub fn trust(self) -> Trust {
        self.trust
    }

    /// What a code runs with here, at width 1.
    pub(crate) fn scope(self) -> Scope {
        let Self { messages, databases, trust, .. } = self;
        Scope { messages, databases, trust, lanes: Lanes::ONE }
    }

    /// The same users and databases, with another K.
    #[doc(hidden)]
    pub fn with_messages(self, messages: u32) -> Result<Self, PlanError> {
        Self::allowing_one_database(messages, self.users, self.databases)?;
        Ok(Self { messages, ..self })
    }

    /// How many users are expected to ask in a round. Unless it was set, that is all of them.
    pub fn asking(self) -> u32 {
        self.asking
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
