//! `mupir sample`: files of equal size, the paper's setting. Equal flags give equal bytes.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::internal::parse_size;
use mupir_core::limits::{self, within};
use mupir_core::{PlanError, Site};
use mupir_wire::internal::blocking;

use crate::progress::Bar;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to fill
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Shape {
    /// Sample files to make
    #[arg(long, value_name = "K", default_value = "2")]
    pub(crate) messages: u32,
    /// The size of each; every layout of the paper's example divides the default
    #[arg(long, value_name = "BYTES", default_value = "18MiB", value_parser = parse_size)]
    message_size: u64,
}

pub(crate) async fn run(Args { out, shape, force }: Args) -> Result<()> {
    write(&out, shape, force).await?;
    let (files, folder) = (show::count(shape.messages, "file"), show::quote(out.display()));
    show::print(format!("wrote {files} of {} to {folder}", show::size(shape.message_size)))
}

pub(crate) async fn write(folder: &Path, shape: Shape, force: bool) -> Result<()> {
    Site::new(shape.messages, 1, 2)?;
    within("the message size", shape.message_size, limits::MESSAGE_BYTES)
        .map_err(PlanError::from)?;
    let bar = Bar::steps("writing samples");
    for number in 1..=shape.messages {
        bar.set(u64::from(number) - 1, shape.messages.into());
        let name = format!("file-{number}.bin");
        let output = Output::create(&folder.join(&name), force)?;
        let mut noise =
            blake3::Hasher::new().update(name.as_bytes()).finalize_xof().take(shape.message_size);
        let mut file = io::BufWriter::with_capacity(1 << 20, output.file().try_clone()?);
        let written = blocking(move || {
            io::copy(&mut noise, &mut file).and_then(|_| io::Write::flush(&mut file))
        });
        written.await.map_err(|error| output.failed(error))?;
        output.commit()?;
    }
    Ok(())
}
