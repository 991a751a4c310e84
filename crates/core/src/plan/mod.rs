//! From a site to a plan, and from demands to a round.

pub(crate) mod memory;
pub(crate) mod parts;
pub(crate) mod planner;
pub(crate) mod point;
pub(crate) mod round;
pub(crate) mod site;
pub(crate) mod theory;
