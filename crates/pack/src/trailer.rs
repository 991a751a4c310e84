//! The end of a pack, with what an update keeps of its settings. `docs/formats.md` describes the bytes.

use mupir_core::LibraryId;
use mupir_core::internal::Reader;

use crate::exclude::Exclude;

/// The first byte of a text says what that is.
const PATTERN: u8 = 0;
const EXACT_NAME: u8 = 1;
const POPULAR_NAME: u8 = 2;

/// It is no part of the manifest, so a database never sends it.
#[derive(Default)]
pub(crate) struct Trailer {
    pub(crate) excludes: Vec<Exclude>,
    /// The most read first. Only an indexed library has any.
    pub(crate) popular: Vec<String>,
}

impl Trailer {
    /// The stored form, for the library with `id`.
    pub(crate) fn encode(&self, id: LibraryId) -> Vec<u8> {
        let kind_of = |exclude: &Exclude| if exclude.is_exact() { EXACT_NAME } else { PATTERN };
        let mut texts: Vec<(&str, u8)> =
            self.excludes.iter().map(|exclude| (exclude.text(), kind_of(exclude))).collect();
        texts.sort_unstable();
        texts.extend(self.popular.iter().map(|name| (name.as_str(), POPULAR_NAME)));
        let mut bytes = Vec::new();
        for (text, kind) in texts {
            bytes.push(kind);
            bytes.extend((text.len() as u32).to_le_bytes());
            bytes.extend(text.as_bytes());
        }
        bytes.extend(hash(id, &bytes).as_bytes());
        bytes
    }

    /// It gives `None` if `bytes` are cut short or changed.
    pub(crate) fn parse(id: LibraryId, bytes: &[u8]) -> Option<Self> {
        let (list, stated) = bytes.split_last_chunk::<{ blake3::OUT_LEN }>()?;
        if hash(id, list) != *stated {
            return None;
        }
        let mut reader = Reader(list);
        let mut trailer = Self::default();
        while let Some([kind]) = reader.array() {
            let length = reader.u32()?;
            let text = str::from_utf8(reader.take(length.into())?).ok()?;
            match kind {
                POPULAR_NAME => trailer.popular.push(text.to_owned()),
                _ => trailer.excludes.push(Exclude::new(text, kind == EXACT_NAME)),
            }
        }
        Some(trailer)
    }
}

fn hash(id: LibraryId, list: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(&id.0).update(list).finalize()
}
