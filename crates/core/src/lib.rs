//! The maths of mupir, over GF(2). Nothing here does I/O, reads a clock or knows protobuf.
//!
//! The supported API is the planner: describe a [`Site`], and get a [`Plan`] with its exact load.
//!
//! ```
//! use mupir_core::{Plan, Scheme, Site};
//!
//! let site = Site::new(2, 3, 2)?;
//! let plan = Plan::new(site, Scheme::Best, "1/3".parse()?, None)?;
//! assert_eq!(plan.load().to_string(), "3/2");
//! assert_eq!(plan.load(), plan.lower_bound());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Data goes one way. A `Round` turns demands into a `Query` for each database and a `Recipe` for
//! each user. A database runs its query as a `Program`, and a user runs its recipe as a `Decoder`.
//! Both only list packets for the one XOR kernel to add up.

mod code;
mod fraction;
mod library;
mod plan;
mod query;
mod reader;
mod xor;

pub use fraction::Fraction;
pub use library::manifest::{Entry, LibraryId, Manifest, ManifestError};
pub use plan::memory::{Memory, ParseError};
pub use plan::parts::{Plan, PlanError, Scheme};
pub use plan::site::Site;

#[doc(hidden)]
pub mod limits;

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::library::manifest::{encode_manifest, place};
    pub use crate::plan::memory::parse_size;
    pub use crate::plan::parts::Part;
    pub use crate::plan::planner::corners;
    pub use crate::plan::point::{Code, Point};
    pub use crate::plan::round::Round;
    pub use crate::plan::theory::{ideal_corners, ideal_load, lower_bound};
    pub use crate::query::layout::Layout;
    pub use crate::query::request::{Query, QueryError, Rows};
    pub use crate::query::segment::{Segment, Stripe};
    pub use crate::reader::Reader;
    pub use crate::xor::answer::Program;
    pub use crate::xor::decode::{Decoder, Recipe, RowRun, Source, Sum};
    pub use crate::xor::kernel::{add, kernel_name};
}
