//! The end of a pack, which lists its excludes. `docs/formats.md` describes the bytes.

use mupir_core::LibraryId;
use mupir_core::internal::Reader;

use crate::exclude::Exclude;

/// The stored form, for the library with `id`.
pub(crate) fn encode(id: LibraryId, mut excludes: Vec<&Exclude>) -> Vec<u8> {
    let mut trailer = Vec::new();
    excludes.sort_by_key(|exclude| (exclude.text(), exclude.is_exact()));
    for exclude in excludes {
        trailer.push(exclude.is_exact().into());
        trailer.extend((exclude.text().len() as u32).to_le_bytes());
        trailer.extend(exclude.text().as_bytes());
    }
    trailer.extend(hash(id, &trailer).as_bytes());
    trailer
}

/// It gives `None` if `trailer` is cut short or changed.
pub(crate) fn parse(id: LibraryId, trailer: &[u8]) -> Option<Vec<Exclude>> {
    let (list, stated) = trailer.split_last_chunk::<{ blake3::OUT_LEN }>()?;
    if hash(id, list) != *stated {
        return None;
    }
    let mut reader = Reader(list);
    let mut excludes = Vec::new();
    while let Some([is_exact]) = reader.array() {
        let length = reader.u32()?;
        let text = str::from_utf8(reader.take(length.into())?).ok()?;
        excludes.push(Exclude::new(text, is_exact == 1));
    }
    Some(excludes)
}

fn hash(id: LibraryId, list: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(&id.0).update(list).finalize()
}
