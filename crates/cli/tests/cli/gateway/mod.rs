//! The gateway, through the real binary.

mod faults;
mod files;
pub(crate) mod http;
mod load;
mod pages;
pub(crate) mod shared;
mod sites;
mod starting;
