//! Plot files.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::Site;
use mupir_lab::internal::{MAGIC, Series, draw};

use crate::show;

/// Claims `path` before the work, so that a bad path costs none.
pub(crate) fn create(path: &Path, force: bool) -> Result<Output> {
    Ok(Output::replacing(path, force, MAGIC.as_bytes())?)
}

pub(crate) fn write(output: Output, site: Site, title: &str, series: &[Series]) -> Result<()> {
    let svg = draw(site, &format!("{title}, {}", show::site(site)), series)?;
    output.file().write_all(svg.as_bytes()).map_err(|error| output.failed(error))?;
    Ok(output.commit()?)
}
