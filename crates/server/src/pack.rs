//! Writing a folder as one packed library. Equal folders give equal bytes.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use mupir_core::internal::Placement;
use mupir_core::limits::{self, within};
use mupir_core::{Entry, Manifest};

use crate::error::PackError;
use crate::folder::{Folder, Stamp};
use crate::library;

const BUFFER_BYTES: usize = 1 << 20;

/// Writes the files of `folder`, placed as in `classes`, into the empty file `output`. It tells
/// `progress` the bytes done and in all.
pub fn pack(
    folder: &Folder,
    classes: &[Placement],
    output: &File,
    progress: &dyn Fn(u64, u64),
) -> Result<Manifest, PackError> {
    let sizes: Vec<_> = classes.iter().map(|class| class.size).collect();
    let mut hashes: Vec<_> =
        sizes.iter().map(|size| vec![[0; 32]; size.messages as usize]).collect();
    let manifest_bytes = Manifest::encode(classes, &hashes).len();
    within("the bytes in the manifest", manifest_bytes as u64, limits::MANIFEST_BYTES)?;
    let ranges = library::class_ranges(manifest_bytes, &sizes);
    let total = ranges.last().ok_or_else(|| PackError::Empty(folder.root.clone()))?.end;

    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, output);
    let mut buffer = vec![0; BUFFER_BYTES];
    for ((class, hashes), range) in classes.iter().zip(&mut hashes).zip(ranges) {
        let mut position = writer.seek(SeekFrom::Start(range.start))?;
        let mut entries = class.entries.iter().filter(|entry| entry.length > 0).peekable();
        for (message, hash) in (0..).zip(hashes) {
            let mut hasher = blake3::Hasher::new();
            let mut put = |bytes: &[u8]| {
                hasher.update(bytes);
                position += bytes.len() as u64;
                progress(position, total);
                writer.write_all(bytes)
            };
            let mut end = 0;
            while let Some(entry) = entries.next_if(|entry| entry.message == message) {
                put_zeros(entry.offset - end, &mut buffer, &mut put)?;
                copy(folder, entry, &mut buffer, &mut put)?;
                end = entry.offset + entry.length;
            }
            put_zeros(class.size.message_bytes - end, &mut buffer, &mut put)?;
            *hash = hasher.finalize().into();
        }
        for empty in class.entries.iter().filter(|entry| entry.length == 0) {
            copy(folder, empty, &mut buffer, &mut |_| Ok(()))?;
        }
    }
    writer.flush()?;
    output.set_len(total)?;

    let manifest = Manifest::open(Manifest::encode(classes, &hashes).into())?;
    output.write_all_at(&library::preamble(&manifest), 0)?;
    Ok(manifest)
}

fn put_zeros(
    mut count: u64,
    buffer: &mut [u8],
    put: &mut impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    while count > 0 {
        let piece = &mut buffer[..count.min(BUFFER_BYTES as u64) as usize];
        piece.fill(0);
        put(piece)?;
        count -= piece.len() as u64;
    }
    Ok(())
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
            let folder = Folder::scan(root.path(), &[], &[]).unwrap();
            let rewrite = |_, _| fs::write(&path, vec![2; new_length]).unwrap();
            let result = pack(
                &folder,
                &mupir_core::internal::place(folder.files(), false),
                &tempfile::tempfile().unwrap(),
                &rewrite,
            );
            assert!(matches!(result, Err(PackError::Changed(changed)) if changed == path));
        }
    }
}
