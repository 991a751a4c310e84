//! A user's end of its site's coordinator.

pub(crate) mod connection;
pub(crate) mod events;
pub(crate) mod first_release;
pub(crate) mod receive;
pub(crate) mod received;
pub(crate) mod retrieval;
pub(crate) mod shared_fill;
pub(crate) mod wants;
