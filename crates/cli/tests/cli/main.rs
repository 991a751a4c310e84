//! Tests of the real binary, over real sockets on loopback.
#![allow(clippy::unwrap_used)]

mod bounds;
mod broadcast;
mod certificates;
mod claims;
mod classes;
mod downgrades;
mod failures;
mod faults;
mod formats;
mod gateway;
mod hosts;
mod input;
mod instruments;
mod interruptions;
mod leaks;
mod limits;
mod networks;
mod operations;
mod packing;
mod pieces;
mod privacy;
mod requests;
mod retrieval;
mod sealed;
mod site;
mod soak;
mod steady;
mod support;
mod sweeps;
mod terminal;
mod tls;
mod updates;
mod views;
