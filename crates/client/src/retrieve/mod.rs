//! From names to requests, and from answers to checked files. All of it happens on the user's machine.

pub(crate) mod decode;
pub(crate) mod delivery;
pub(crate) mod direct;
pub(crate) mod inflate;
pub(crate) mod order;
pub(crate) mod policy;
pub(crate) mod refusal;
pub(crate) mod save;
pub(crate) mod staging;
pub(crate) mod stream;
pub(crate) mod want;
