//! The gateway, through the real binary.

mod faults;
mod files;
mod http;
mod load;
mod starting;
