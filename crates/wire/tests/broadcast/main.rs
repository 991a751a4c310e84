//! The broadcast transport: its protocol on a simulated network, and its drivers on loopback.
#![cfg(test)]

mod network;
mod simulated;
mod sockets;
