//! The codes.

pub(crate) mod product;
