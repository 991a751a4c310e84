//! Real databases, coordinators and clients in one process, joined by pipes, on paused time.
#![allow(clippy::unwrap_used)]

mod client;
mod linger;
mod network;
mod queue;
mod site;
mod steady;
