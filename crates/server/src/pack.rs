//! Writing a folder as one packed library. Equal folders give equal bytes.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use mupir_core::internal::{encode_manifest, place};
use mupir_core::limits::{self, within};
use mupir_core::{Entry, Manifest};

use crate::error::PackError;
use crate::folder::{Folder, Stamp};
use crate::library;

/// Packs `folder` into the empty file `output`, telling `progress` the bytes done and in all.
pub fn pack(
    folder: &Folder,
    output: &File,
    progress: &dyn Fn(u64, u64),
) -> Result<Manifest, PackError> {
    let entries =
        place(folder.files.iter().map(|(name, stamp)| (name.clone(), stamp.length)).collect());
    let last = entries.last().ok_or_else(|| PackError::Empty(folder.root.clone()))?;
    let mut hashes = vec![[0; 32]; last.message as usize + 1];
    let message_bytes = entries.iter().map(|entry| entry.length).max().unwrap_or(0);
    let manifest_bytes = encode_manifest(&entries, &hashes).len();
    within("the bytes in the manifest", manifest_bytes as u64, limits::MANIFEST_BYTES)?;

    let total = message_bytes * hashes.len() as u64;
    let mut writer = BufWriter::with_capacity(1 << 20, output);
    writer.seek(SeekFrom::Start(library::messages_start(manifest_bytes) as u64))?;
    let (mut buffer, mut done) = (vec![0; 1 << 20], 0);
    for (files, hash) in entries.chunk_by(|a, b| a.message == b.message).zip(&mut hashes) {
        let mut hasher = blake3::Hasher::new();
        let mut put = |bytes: &[u8]| {
            hasher.update(bytes);
            done += bytes.len() as u64;
            progress(done, total);
            writer.write_all(bytes)
        };
        for entry in files {
            copy(folder, entry, &mut buffer, &mut put)?;
        }
        let mut zeros = message_bytes - files.iter().map(|entry| entry.length).sum::<u64>();
        while zeros > 0 {
            let piece = &mut buffer[..zeros.min(1 << 20) as usize];
            piece.fill(0);
            put(piece)?;
            zeros -= piece.len() as u64;
        }
        *hash = hasher.finalize().into();
    }
    writer.flush()?;

    let manifest = Manifest::open(encode_manifest(&entries, &hashes).into())?;
    output.write_all_at(&library::preamble(&manifest), 0)?;
    Ok(manifest)
}

/// Hands a file's bytes to `put`, and checks that it is still the file that was scanned.
fn copy(
    folder: &Folder,
    entry: &Entry,
    buffer: &mut [u8],
    put: &mut impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<(), PackError> {
    let path = folder.root.join(&entry.name);
    let unreadable = |error: io::Error| PackError::Read(path.clone(), error);
    let scanned = &folder.files[folder.files.partition_point(|file| file.0 < entry.name)].1;
    let unchanged = || match path.metadata() {
        Ok(metadata) if Stamp::of(&metadata) == *scanned => Ok(()),
        _ => Err(PackError::Changed(path.clone())),
    };
    unchanged()?;
    let mut file = File::open(&path).map_err(unreadable)?;
    let mut left = entry.length;
    loop {
        match file.read(buffer).map_err(unreadable)? {
            0 if left == 0 => return unchanged(),
            length if length == 0 || length as u64 > left => return Err(PackError::Changed(path)),
            length => {
                put(&buffer[..length])?;
                left -= length as u64;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_that_changes_while_it_is_packed_is_refused() {
        for new_length in [0, 3 << 20, 4 << 20] {
            let root = tempfile::tempdir().unwrap();
            let path = root.path().join("log");
            fs::write(&path, vec![1; 3 << 20]).unwrap();
            File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
            let folder = Folder::scan(root.path(), None).unwrap();
            let rewrite = |_, _| fs::write(&path, vec![2; new_length]).unwrap();
            let result = pack(&folder, &tempfile::tempfile().unwrap(), &rewrite);
            assert!(matches!(result, Err(PackError::Changed(changed)) if changed == path));
        }
    }
}
