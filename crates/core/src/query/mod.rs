//! What a database is asked: the paper's coefficient matrix, in factored form.

pub(crate) mod bitmap;
pub(crate) mod error;
pub(crate) mod field;
pub(crate) mod lanes;
pub(crate) mod layout;
pub(crate) mod request;
pub(crate) mod roster;
pub(crate) mod rows;
pub(crate) mod segment;
pub(crate) mod selectors;
pub(crate) mod shape;
