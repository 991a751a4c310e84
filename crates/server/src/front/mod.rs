//! A front, which is to its clients an ordinary database, and adds up the answers of its shards. It holds
//! the manifests and no other state, so it can have replicas.

pub(crate) mod calls;
mod census;
mod reading;
pub(crate) mod shards;
