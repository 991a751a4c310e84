//! One client over both routes, and the two earlier handles that wrap it.

pub(crate) mod builder;
pub(crate) mod condition;
pub(crate) mod failed;
pub(crate) mod fetch;
pub(crate) mod file;
pub(crate) mod filling;
pub(crate) mod folder;
mod going_on;
pub(crate) mod handle;
mod holding;
mod instruments;
mod keeping;
mod lookups;
mod messages;
pub(crate) mod recent;
pub(crate) mod route;
mod signatures;
pub(crate) mod verifier;
pub(crate) mod wrappers;
