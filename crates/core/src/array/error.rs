//! Why there is no array.

use crate::limits::TooLarge;

/// Parameters that give no array that can run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ArrayError {
    /// They do not fit together.
    #[error("{0}")]
    Malformed(&'static str),
    /// A table breaks a condition. The text names the cells.
    #[error("{0}")]
    Invalid(String),
    /// The array would pass a limit.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
}
