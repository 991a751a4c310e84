//! A mupir coordinator: it joins the requests of a site's users into rounds, downloads each answer once,
//! and sends each user only what it lacks.
//!
//! This crate serves the `mupir` binary and has no supported API: run one with `mupir coordinate`.

// Each module depends only on those above it.
mod kept_plan;
mod metrics;
mod plans;
mod signatures;
mod spool;
mod status;
mod wants;

mod copy;
mod following;

mod state;

mod updates;

mod download;

mod broadcast;

mod fill;
mod prefetch;
mod readiness;
mod round;

mod relay;

mod first_release;

mod service;

#[doc(hidden)]
pub use {readiness::StartError, service::Service, state::CoordinatorSettings};
