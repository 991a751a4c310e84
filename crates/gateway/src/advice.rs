//! What a failure means to a reader: what is wrong, and whether to wait.

use mupir_client::{CacheError, Distrust, Error, ErrorKind, ServerError};

/// Words for someone who does not run the gateway.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Advice {
    pub(crate) title: &'static str,
    pub(crate) cause: &'static str,
    pub(crate) remedy: Remedy,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Remedy {
    Wait,
    TellOperator,
    ChangeRequest,
}

impl Advice {
    pub(crate) const STARTING: Self = Self {
        title: "The library is not open yet",
        cause: "The gateway is waiting for its servers.",
        remedy: Remedy::Wait,
    };
    pub(crate) const OUTAGE: Self = Self {
        title: "The library cannot be reached",
        cause: "A server is down, or the link to it is broken or too slow.",
        remedy: Remedy::Wait,
    };
    pub(crate) const UPDATE: Self = Self {
        title: "The library is being updated",
        cause: "There is a new edition, which has not yet reached every server and this gateway.",
        remedy: Remedy::Wait,
    };
    pub(crate) const WRONG_ANSWER: Self = Self {
        title: "A server sent a wrong answer",
        cause: "It was thrown away. Asking again could show that server what you wanted to read.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const HALTED: Self = Self {
        title: "Halted after a wrong answer",
        cause: "To keep what you read private, the gateway fetches nothing until it is restarted.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const REFUSED: Self = Self {
        title: "The library cannot be used",
        cause: "A server refuses this gateway, or offers something that the gateway does not trust.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const EXPIRED: Self = Self {
        title: "The library's signature has expired",
        cause: "Its publisher has not renewed it, an update is being withheld, or the gateway's clock is wrong.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const BROKEN: Self = Self {
        title: "The gateway has a fault",
        cause: "Something is wrong with its files or its settings.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const NOT_ADMITTED: Self = Self {
        title: "This device is not admitted",
        cause: "Its certificate is not on the gateway's list.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const OTHER_HOST: Self = Self {
        title: "This is not the gateway's address",
        cause: "It answers only to the names that it was given.",
        remedy: Remedy::TellOperator,
    };
    pub(crate) const MISSING: Self = Self {
        title: "No such page",
        cause: "The library has no file or folder of that name.",
        remedy: Remedy::ChangeRequest,
    };
    pub(crate) const UNSUPPORTED: Self = Self {
        title: "The library cannot do that",
        cause: "It holds only files to read, so forms and some other requests do not work.",
        remedy: Remedy::ChangeRequest,
    };

    pub(crate) fn of(error: &Error) -> Self {
        match error {
            Error::Cache(_, CacheError::Newer)
            | Error::Server(ServerError::DifferentLibraries(..) | ServerError::LibraryChanged(_)) => {
                Self::UPDATE
            }
            Error::Publisher(Distrust::Expired { .. }) => Self::EXPIRED,
            _ => match error.kind() {
                ErrorKind::NotFound => Self::MISSING,
                ErrorKind::Outage => Self::OUTAGE,
                ErrorKind::Stale => Self::UPDATE,
                ErrorKind::FailedCheck => Self::WRONG_ANSWER,
                ErrorKind::Refused => Self::REFUSED,
                _ => Self::BROKEN,
            },
        }
    }
}

impl Remedy {
    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::Wait => {
                "Wait a minute, and try again. If it lasts, tell whoever runs this gateway."
            }
            Self::TellOperator => "Waiting will not help. Tell whoever runs this gateway.",
            Self::ChangeRequest => "Waiting will not help. Go back, or start from the top.",
        }
    }
}
