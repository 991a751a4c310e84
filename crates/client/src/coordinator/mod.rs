//! A site's coordinator. `service` is the start of its own side, and `member` of its users'.

mod admission;
mod airing;
mod audience;
mod call;
mod download;
mod events;
mod fills;
mod first_release;
mod folding;
mod hearing;
mod lobby;
pub(crate) mod member;
mod metrics;
mod readiness;
mod relay;
mod retrieval;
mod rounds;
pub(crate) mod service;
mod shared_fill;
pub(crate) mod site;
mod spool;
mod tuner;
