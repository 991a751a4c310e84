//! `mupir pack`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::Manifest;
use mupir_server::{Folder, MAGIC, Skipped};
use mupir_wire::internal::blocking;

use super::list;
use crate::progress::Bar;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to pack, with all below it
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The packed library to write; an earlier one is replaced
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Replace the output even if it is not a packed library
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(Args { folder, output, force, json }: Args) -> Result<()> {
    let manifest = to_path(folder, &output, force).await?;
    if json {
        return show::json(&list::Summary::new(&manifest));
    }
    show::print(format!(
        "{}\n\nGive each operator a copy, to serve with:\n  mupir serve {} --listen 127.0.0.1:7001",
        list::Summary::new(&manifest),
        show::quote(output.display())
    ))
}

async fn to_path(folder: PathBuf, path: &Path, force: bool) -> Result<Manifest> {
    // The scan comes first, or it could find the unfinished output.
    let ours = path.to_owned();
    let folder = blocking(move || Folder::scan(&folder, Some(&ours))).await?;
    folder.skipped.iter().for_each(warn);
    let output = Output::replacing(path, force, MAGIC)?;

    let (bar, file) = (Bar::bytes("packing"), output.file().try_clone()?);
    let progress = bar.callback();
    let manifest = blocking(move || mupir_server::pack(&folder, &file, &*progress)).await?;
    drop(bar);
    list::warn_of_a_large_file(&manifest)?;
    output.file().sync_all().map_err(|error| output.failed(error))?;
    output.commit()?;
    Ok(manifest)
}

pub(super) fn warn(skipped: &Skipped) {
    show::note(format!("warning: {skipped}"));
}
