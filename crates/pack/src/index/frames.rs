//! Compressing a file into frames that can be read alone, with the library's dictionary.

use std::io;
use std::ops::Range;

use mupir_core::internal::{FRAME_BYTES, ONE_FRAME_BYTES};
use zstd::zstd_safe::{self, CCtx, CDict, DCtx, DDict};

use crate::compress::LEVEL;

/// A dictionary, ready for use by many threads.
pub(super) struct Coder {
    compressing: CDict<'static>,
    decompressing: DDict<'static>,
}

/// What one thread reuses from frame to frame.
#[derive(Default)]
pub(super) struct Contexts {
    compressing: CCtx<'static>,
    decompressing: DCtx<'static>,
    output: Vec<u8>,
}

impl Coder {
    /// It gives `None` if `dictionary` is malformed. An empty one stands for none.
    pub(super) fn new(dictionary: &[u8]) -> Option<Self> {
        Some(Self {
            compressing: CDict::try_create(dictionary, LEVEL)?,
            decompressing: DDict::try_create(dictionary)?,
        })
    }

    /// The frame for `bytes`.
    pub(super) fn compress<'a>(
        &self,
        bytes: &[u8],
        contexts: &'a mut Contexts,
    ) -> io::Result<&'a [u8]> {
        let Contexts { compressing, output, .. } = contexts;
        output.clear();
        output.reserve(zstd_safe::compress_bound(bytes.len()));
        let written = compressing.compress_using_cdict(output, bytes, &self.compressing);
        written.map_err(|code| io::Error::other(zstd_safe::get_error_name(code)))?;
        Ok(output)
    }

    /// Whether `frame` holds exactly `bytes`.
    pub(super) fn holds(&self, frame: &[u8], bytes: &[u8], contexts: &mut Contexts) -> bool {
        let Contexts { decompressing, output, .. } = contexts;
        output.clear();
        output.reserve(bytes.len());
        decompressing.decompress_using_ddict(output, frame, &self.decompressing).is_ok()
            && output == bytes
    }
}

/// The bytes of each frame, in a file of `length`.
pub(super) fn frame_ranges(length: u64) -> impl Iterator<Item = Range<u64>> {
    let step = if length <= ONE_FRAME_BYTES { ONE_FRAME_BYTES } else { FRAME_BYTES };
    (0..length).step_by(step as usize).map(move |start| start..length.min(start + step))
}

/// The frame that `stored` starts with, which it then loses.
pub(super) fn take_frame<'a>(stored: &mut &'a [u8]) -> Option<&'a [u8]> {
    stored.split_off(..zstd_safe::find_frame_compressed_size(stored).ok()?)
}
