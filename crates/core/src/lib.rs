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

mod answer;
mod code;
mod decode;
mod fraction;
mod kernel;
mod layout;
mod manifest;
mod memory;
mod plan;
mod planner;
mod product;
mod query;
mod reader;
mod round;
mod segment;
mod selectors;
mod site;
mod theory;

pub use fraction::Fraction;
pub use manifest::{Entry, LibraryId, Manifest, ManifestError};
pub use memory::{Memory, ParseError};
pub use plan::{Plan, PlanError, Scheme};
pub use site::Site;

#[doc(hidden)]
pub mod limits;

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::answer::Program;
    pub use crate::code::{Code, Point};
    pub use crate::decode::{Decoder, Recipe, RowRun, Source, Sum};
    pub use crate::kernel::{add, kernel_name};
    pub use crate::layout::Layout;
    pub use crate::manifest::{encode_manifest, place};
    pub use crate::memory::parse_size;
    pub use crate::plan::Part;
    pub use crate::planner::corners;
    pub use crate::query::{Query, QueryError, Rows};
    pub use crate::reader::Reader;
    pub use crate::round::Round;
    pub use crate::segment::{Segment, Stripe};
    pub use crate::theory::{ideal_corners, ideal_load, lower_bound};
}
