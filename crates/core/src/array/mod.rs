//! Placement delivery arrays: who caches which block, and which blocks form a sum.
//!
//! An array has members, blocks and sums (Yan, Cheng, Tang and Chen, 2017). Each block that a member
//! lacks is in exactly one sum with that member, and each member of a sum caches the sum's other
//! blocks. So one sum gives each of its members a block.

pub(crate) mod error;
pub(crate) mod family;
pub(crate) mod grid;
pub(crate) mod listed;
pub(crate) mod size;
pub(crate) mod subsets;
pub(crate) mod table;
pub(crate) mod text;
