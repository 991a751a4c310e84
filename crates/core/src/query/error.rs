//! Why a query is refused.

use crate::array::error::ArrayError;
use crate::limits::TooLarge;

/// A query that a database will not run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum QueryError {
    /// Its parts do not fit together.
    #[error("{0}")]
    Malformed(&'static str),
    /// Its array breaks a condition.
    #[error("the array is invalid: {0}")]
    Array(String),
    /// It passes a limit.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
}

impl From<ArrayError> for QueryError {
    fn from(error: ArrayError) -> Self {
        match error {
            ArrayError::Malformed(reason) => Self::Malformed(reason),
            ArrayError::Invalid(reason) => Self::Array(reason),
            ArrayError::TooLarge(error) => Self::TooLarge(error),
        }
    }
}
