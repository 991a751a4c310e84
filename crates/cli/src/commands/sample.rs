//! `mupir sample`.

use std::path::PathBuf;

use anyhow::Result;
use mupir_lab::internal::write_samples;

use crate::bed::SampleFlags;
use crate::progress::Bar;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to fill
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    shape: SampleFlags,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
}

pub(crate) async fn run(Args { out, shape, force }: Args) -> Result<()> {
    let bar = Bar::steps("writing samples");
    write_samples(&out, shape.messages, shape.message_size, force, &*bar.callback()).await?;
    drop(bar);
    let files = show::count(shape.messages, "file");
    let folder = show::quote(out.display());
    show::print(format!("wrote {files} of {} to {folder}", show::size(shape.message_size)))
}
