//! What a user keeps on its own disk: its cache, its tickets, and the files that it saves.

pub(crate) mod amendment;
pub(crate) mod file;
pub(crate) mod header;
pub(crate) mod names;
pub(crate) mod output;
pub(crate) mod tickets;
