//! The byte work: a database's answer, and a user's decoding.

pub(crate) mod answer;
pub(crate) mod decode;
pub(crate) mod kernel;
