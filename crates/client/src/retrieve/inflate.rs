//! Decompressing one file in bounded memory, and never past its stated length.

use bytes::{Buf, Bytes};
use mupir_core::{Manifest, limits};
use zstd::stream::raw::{DParameter, Decoder, Operation};

use crate::error::{Error, ServerError};
use crate::retrieve::staging::READ_BYTES;

/// Takes the stored bytes of a file, and gives its own.
pub(crate) struct Inflater {
    /// There is none for a file that is stored as it is.
    decoder: Option<Decoder<'static>>,
    /// Whether several frames may follow each other.
    has_frames: bool,
    /// Bytes that the frames must still give.
    missing: u64,
    has_ended: bool,
    /// The file's last bytes wait for the end of the frame, so that a bad one never looks whole.
    last: Bytes,
}

impl Inflater {
    /// For `length` bytes of a file of `manifest`.
    pub(crate) fn of(manifest: &Manifest, is_compressed: bool, length: u64) -> Result<Self, Error> {
        let index = manifest.index().filter(|_| is_compressed);
        let dictionary = index.map(|index| index.dictionary()).transpose()?;
        Self::new(is_compressed, dictionary.as_deref(), length)
    }

    /// Only the frames of an indexed library have a `dictionary`, which may be empty.
    fn new(is_compressed: bool, dictionary: Option<&[u8]>, length: u64) -> Result<Self, Error> {
        let decoder = || {
            let mut decoder = Decoder::with_dictionary(dictionary.unwrap_or_default())?;
            decoder
                .set_parameter(DParameter::WindowLogMax(limits::ZSTD_WINDOW_LOG))
                .map(|()| decoder)
        };
        let decoder = is_compressed
            .then(decoder)
            .transpose()
            .map_err(|_| bad("no decoder can be made for it"))?;
        Ok(Self {
            decoder,
            has_frames: dictionary.is_some(),
            missing: length,
            has_ended: false,
            last: Bytes::new(),
        })
    }

    /// The next bytes of the file, or `None` once `stored` is used up.
    pub(crate) fn next(&mut self, stored: &mut Bytes) -> Result<Option<Bytes>, Error> {
        let Some(decoder) = &mut self.decoder else {
            return Ok(Some(std::mem::take(stored)).filter(|bytes| !bytes.is_empty()));
        };
        while !self.has_ended {
            let mut bytes = vec![0; READ_BYTES.min(self.missing + 1) as usize];
            let step = decoder.run_on_buffers(stored, &mut bytes);
            let step =
                step.map_err(|_| bad("its frame is not valid, or needs too large a window"))?;
            stored.advance(step.bytes_read);
            bytes.truncate(step.bytes_written);
            self.missing = self
                .missing
                .checked_sub(bytes.len() as u64)
                .ok_or_else(|| bad("it is longer than the manifest states"))?;
            self.has_ended = step.remaining == 0 && (!self.has_frames || self.missing == 0);
            match (bytes.is_empty(), self.missing) {
                (true, _) if step.bytes_read == 0 => return Ok(None),
                (true, _) => {}
                (false, 0) => self.last = bytes.into(),
                (false, _) => return Ok(Some(bytes.into())),
            }
        }
        if stored.is_empty() { Ok(None) } else { Err(bad("bytes follow its frame")) }
    }

    /// The last bytes of the file, once all that is stored has been taken.
    pub(crate) fn finish(self) -> Result<Bytes, Error> {
        match self.decoder.is_none() || (self.has_ended && self.missing == 0) {
            true => Ok(self.last),
            false => Err(bad("it is shorter than the manifest states")),
        }
    }
}

fn bad(how: &'static str) -> Error {
    ServerError::BadFrame(how).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that came out, and how it ended.
    fn inflate(stored: &[u8], length: u64) -> (Vec<u8>, Result<(), String>) {
        let mut file = Vec::new();
        let mut run = || {
            let mut inflater = Inflater::new(true, None, length)?;
            for mut part in stored.chunks(7).map(Bytes::copy_from_slice) {
                while let Some(bytes) = inflater.next(&mut part)? {
                    assert!(bytes.len() as u64 <= READ_BYTES);
                    file.extend(bytes);
                }
            }
            inflater.finish().map(|last| file.extend(last))
        };
        let result = run().map_err(|error: Error| error.to_string());
        (file, result)
    }

    #[test]
    fn only_a_frame_of_the_stated_length_comes_out_whole() {
        let file = b"mupir ".repeat(200_000);
        let length = file.len() as u64;
        let frame = zstd::bulk::compress(&file, 9).unwrap();
        assert_eq!(inflate(&frame, length), (file, Ok(())));

        let mut greedy = zstd::Encoder::new(Vec::new(), 1).unwrap();
        greedy.window_log(limits::ZSTD_WINDOW_LOG + 1).unwrap();
        std::io::Write::write_all(&mut greedy, &[1; 1000]).unwrap();
        for (stored, stated, words) in [
            (frame.clone(), length - 1, "longer than"),
            (frame.clone(), 5, "longer than"),
            (frame.clone(), length + 1, "shorter than"),
            (frame[..frame.len() - 1].to_vec(), length, "shorter than"),
            ([&frame[..], &frame[..]].concat(), length, "follow its frame"),
            (vec![7; 100], length, "not valid"),
            (greedy.finish().unwrap(), 1000, "too large a window"),
        ] {
            let (given, result) = inflate(&stored, stated);
            assert!(result.unwrap_err().contains(words), "{words}");
            assert!((given.len() as u64) < stated, "{words}");
        }
    }
}
