//! Files of equal size, which is the paper's setting. Equal settings give equal bytes.

use std::io::{self, Read, Write};
use std::path::Path;

use mupir_client::internal::Output;
use mupir_core::limits::{self, within};
use mupir_core::{PlanError, Site};
use mupir_wire::internal::blocking;

use crate::error::Error;
use crate::progress::Progress;

const BUFFER_BYTES: usize = 1 << 20;

/// Fills `folder` with `files` files of noise, each of `bytes`.
pub async fn write_samples(
    folder: &Path,
    files: u32,
    bytes: u64,
    overwrite: bool,
    progress: Progress<'_>,
) -> Result<(), Error> {
    Site::new(files, 1, 2)?;
    within("the message size", bytes, limits::MESSAGE_BYTES).map_err(PlanError::from)?;
    for number in 1..=files {
        progress(u64::from(number) - 1, files.into());
        let name = format!("file-{number}.bin");
        let output = Output::create(&folder.join(&name), overwrite)?;
        let mut noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof().take(bytes);
        let file = output.file().try_clone().map_err(|error| output.failed(error))?;
        let mut file = io::BufWriter::with_capacity(BUFFER_BYTES, file);
        let written = blocking(move || io::copy(&mut noise, &mut file).and_then(|_| file.flush()));
        written.await.map_err(|error| output.failed(error))?;
        output.commit_unsynced()?;
    }
    Ok(())
}
