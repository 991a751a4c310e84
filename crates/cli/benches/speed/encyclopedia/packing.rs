//! Packing the encyclopedia, in a process of its own so that its memory can be watched.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use mupir_pack::{Collection, Indexing, Item, ItemKind, PackError, PackFile, pack_index, parallel};
use zstd::bulk::Compressor;
use zstd::dict::EncoderDictionary;

use super::library::Encyclopedia;
use crate::support::{Lab, Process};

/// With `PAGES NEW.pack` after it, the program only writes an encyclopedia. With `OLD.pack` too, it adds a file.
pub(crate) const WRITE: &str = "write-encyclopedia";
/// One page in so many is in the popular list.
const POPULAR_PART: u64 = 50;
/// That of `pack`.
const LEVEL: i32 = 9;

pub(crate) fn write(arguments: &[String]) {
    let [pages, output, earlier @ ..] = arguments else { panic!("give PAGES and NEW.pack") };
    let pages: u64 = pages.parse().unwrap();
    let earlier = earlier.first().map(|path| PackFile::load(Path::new(path)).unwrap());
    let encyclopedia = Encyclopedia::new(pages, earlier.is_some());
    let popular = |rank| vec![encyclopedia.name(encyclopedia.ranked(rank))];
    let settings = Indexing {
        earlier: earlier.as_ref(),
        popular: Some((0..pages / POPULAR_PART).map(popular).collect()),
        ..Indexing::default()
    };
    let output = std::path::absolute(output).unwrap();
    let file = File::options().read(true).write(true).create_new(true).open(&output).unwrap();
    pack_index(&encyclopedia, settings, &file, output.parent().unwrap(), &|_, _| {}).unwrap();
}

/// The seconds and the peak of anonymous memory that writing takes.
pub(super) fn measure(lab: &Lab, arguments: &str) -> (f64, u64) {
    let program = std::env::current_exe().unwrap();
    let started = Instant::now();
    let process = Process::spawn(
        &mut lab.program(program.to_str().unwrap(), &format!("{WRITE} {arguments}")),
    );
    let mut peak = 0;
    while let Some(bytes) = process.anonymous_bytes() {
        peak = bytes.max(peak);
        std::thread::sleep(Duration::from_millis(10));
    }
    process.wait().ok();
    (started.elapsed().as_secs_f64(), peak)
}

/// Reads and compresses every page on all cores, and keeps nothing.
pub(super) fn only_compress(encyclopedia: &Encyclopedia, dictionary: &[u8]) {
    let dictionary = EncoderDictionary::copy(dictionary, LEVEL);
    let compress_batch = |(): &mut (), &batch: &usize| {
        let mut compressor = Compressor::with_prepared_dictionary(&dictionary)?;
        let mut page = Vec::new();
        encyclopedia.read(batch, &mut |Item { kind, .. }| {
            if let ItemKind::File { contents, .. } = kind {
                page.resize(contents.length() as usize, 0);
                contents.read(0, &mut page)?;
                std::hint::black_box(compressor.compress(&page)?);
            }
            Ok::<_, PackError>(())
        })
    };
    parallel::map(&Vec::from_iter(0..encyclopedia.batches()), compress_batch).unwrap();
}
