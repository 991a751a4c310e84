//! The core against a naive reference, independent vectors and the paper's results.
#![allow(clippy::unwrap_used)]

mod coding;
mod parsing;
mod planning;
mod reference;
