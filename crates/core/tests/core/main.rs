//! The core against a naive reference, independent vectors and the paper's results.
#![allow(clippy::unwrap_used)]

mod arrays;
mod coding;
mod crowds;
mod even_work;
mod index;
mod kernel;
mod keys;
mod libraries;
mod listed;
mod names;
mod parsing;
mod pieces;
mod planning;
mod reference;
mod requests;
mod site_plans;
mod support;
mod threshold;
