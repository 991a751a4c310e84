//! The gateway, through the real binary.

mod faults;
mod files;
mod hosts;
pub(crate) mod http;
mod load;
mod pages;
pub(crate) mod shared;
mod sites;
mod starting;
