//! What a database is asked.

pub(crate) mod layout;
pub(crate) mod request;
pub(crate) mod segment;
pub(crate) mod selectors;
