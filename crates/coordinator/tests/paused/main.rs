//! Real databases, coordinators and clients in one process, joined by pipes, on paused time.
#![allow(clippy::unwrap_used)]

mod client;
mod crowds;
mod gateway;
mod linger;
mod links;
mod log;
mod mending;
mod network;
mod queue;
mod site;
mod steady;
mod updates;
