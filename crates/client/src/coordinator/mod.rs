//! A site's coordinator: `member` is its users' side, and `service` its own.

mod admission;
mod download;
mod events;
mod first_release;
mod folding;
mod lobby;
pub(crate) mod member;
mod metrics;
mod relay;
mod rounds;
pub(crate) mod service;
pub(crate) mod site;
mod spool;
mod ticket;
