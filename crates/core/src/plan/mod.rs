//! From a site to its plan.

pub(crate) mod asking;
pub(crate) mod candidates;
pub(crate) mod carrying;
pub(crate) mod class_plan;
pub(crate) mod envelope;
pub(crate) mod error;
pub(crate) mod first_release;
mod keys;
pub(crate) mod memory;
pub(crate) mod part;
pub(crate) mod planner;
pub(crate) mod point;
pub(crate) mod scheme;
pub(crate) mod site;
pub(crate) mod site_plan;
pub(crate) mod stored;
pub(crate) mod theory;
