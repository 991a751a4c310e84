//! Keys: the selectors of one lane in a few hundred bytes.
//!
//! They are the distributed point function of Boyle, Gilboa and Ishai (CCS 2016). Each of two keys
//! describes a binary tree, whose leaves give 128 selectors each. The two trees differ only along the path
//! to one position. `docs/protocol.md` has the format.

pub(crate) mod control;
pub(crate) mod expand;
mod hash;
pub(crate) mod key;
pub(crate) mod make;
