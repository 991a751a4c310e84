//! The coordinator's side of broadcasts: what a round's has, and seeing each listener through one.

pub(crate) mod contents;
pub(crate) mod send;
