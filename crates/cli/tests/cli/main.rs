//! Tests of the real binary, over real sockets on loopback.
#![allow(clippy::unwrap_used)]

mod broadcast;
mod classes;
mod faults;
mod formats;
mod input;
mod instruments;
mod interruptions;
mod limits;
mod operations;
mod privacy;
mod requests;
mod retrieval;
mod sealed;
mod site;
mod soak;
mod support;
mod sweeps;
mod tls;
mod updates;
