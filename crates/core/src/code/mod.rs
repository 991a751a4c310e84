//! The codes: what each asks of the databases, its random draws, and how its answers are decoded.

pub(crate) mod coding;
pub(crate) mod combine;
pub(crate) mod draw;
pub(crate) mod product;
pub(crate) mod threshold;
pub(crate) mod trust;
