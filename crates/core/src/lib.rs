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
//! Data goes one way. A `Schedule` sorts requests into batches, and a `Round` turns their demands
//! into a `Query` for each database and a `Recipe` for each request. A database runs its query as a
//! `Program`, and a user runs its recipe as a `Decoder`.

// Each module depends only on those above it.
mod fraction;
#[doc(hidden)]
pub mod limits;
mod reader;

mod array;

mod library;

mod query;

mod xor;

mod code;

mod plan;

mod round;

pub use fraction::Fraction;
pub use library::children::Child;
pub use library::entry::Entry;
pub use library::error::ManifestError;
pub use library::id::LibraryId;
pub use library::index::outline::About;
pub use library::index::title::Title;
pub use library::manifest::Manifest;
pub use plan::class_plan::Plan;
pub use plan::error::PlanError;
pub use plan::memory::{Memory, ParseError};
pub use plan::scheme::Scheme;
pub use plan::site::Site;
pub use query::encoding::{Queries, UnknownQueries};

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::array::error::ArrayError;
    pub use crate::array::family::{Array, Family};
    pub use crate::array::grid::Grid;
    pub use crate::array::listed::Listed;
    pub use crate::array::subsets::Subsets;
    pub use crate::array::table::{Cell, Pair, Table};
    pub use crate::code::Code;
    pub use crate::code::combine::Combined;
    pub use crate::code::demands::Demand;
    pub use crate::code::ramp::Threshold;
    pub use crate::code::trust::Trust;
    pub use crate::library::catalog::{Catalog, Frames, Matches, Named, at_once};
    pub use crate::library::class::ClassSize;
    pub use crate::library::format::Format;
    pub use crate::library::gaps::Gaps;
    pub use crate::library::hashes::Hashes;
    pub use crate::library::id::ClassId;
    pub use crate::library::index::directory::{Directory, PageKind};
    pub use crate::library::index::held::{Holding, Index};
    pub use crate::library::index::outline::Outline;
    pub use crate::library::index::page::{Page, PageReader, PageWriter, shared_start};
    pub use crate::library::index::record::{
        FRAME_BYTES, FRAMES_PER_RECORD, FileValue, LAST_DATE, ONE_FRAME_BYTES, Record, Value,
        frames_key, put_frames, put_redirect,
    };
    pub use crate::library::index::title::{page_titles, redirect_title};
    pub use crate::library::messages::Messages;
    pub use crate::library::name::{is_safe_name, is_valid_name};
    pub use crate::library::names::{OnlyHeld, Pages};
    pub use crate::library::pattern::Pattern;
    pub use crate::library::placing::{
        Placement, Unplaced, auto_message_bytes, place, place_in_pieces,
    };
    pub use crate::library::root::Root;
    pub use crate::library::shard::Shard;
    pub use crate::library::spelling::compose;
    pub use crate::library::succession::{InUse, NotASuccessor, Succession};
    pub use crate::library::update::update;
    pub use crate::library::widths::{CLASS_FILES, PieceCounts, Widths};

    pub use crate::plan::candidates::{Arrays, Search};
    pub use crate::plan::memory::parse_size;
    pub use crate::plan::part::Part;
    pub use crate::plan::point::Point;
    pub use crate::plan::site_plan::SitePlan;
    pub use crate::plan::theory::{
        ideal_corners, ideal_load, load_between, lower_bound, optimum_without_privacy, scheme_bound,
    };
    pub use crate::query::Query;
    pub use crate::query::bitmap::Bitmap;
    pub use crate::query::error::QueryError;
    pub use crate::query::field::Field;
    pub use crate::query::keys::expand::Expander;
    pub use crate::query::keys::key::{Key, LEAF_SELECTORS};
    pub use crate::query::keys::make::KeyPairs;
    pub use crate::query::lanes::Lanes;
    pub use crate::query::layout::Layout;
    pub use crate::query::roster::Roster;
    pub use crate::query::rows::Rows;
    pub use crate::query::segment::{Segment, Stripe};
    pub use crate::query::shape::Shape;
    pub use crate::reader::{Reader, put_counted, put_varint};
    pub use crate::round::batch::Batch;
    pub use crate::round::drawn::Round;
    pub use crate::round::request::{Absent, Request, Run};
    pub use crate::round::schedule::Schedule;
    pub use crate::round::share::{Booking, Folding, Share};
    pub use crate::round::steady::{SteadyError, SteadyShape};
    pub use crate::xor::answer::{Path, Program};
    pub use crate::xor::decode::{Addend, CachedPackets, Decoder, Feed};
    pub use crate::xor::fold::{Keep, Seat, cut};
    pub use crate::xor::job::{Job, JobAnswer, Work};
    pub use crate::xor::kernel::add;
    pub use crate::xor::recipe::{Equation, Recipe, RowRun, Term};
    pub use crate::xor::split::Split;
    pub use crate::xor::vectors::{force_kernel, kernel_name};
}
