//! Reliable, encrypted UDP multicast.

pub mod protocol;
