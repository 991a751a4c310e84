//! The steps of packing an indexed library, in order.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mupir_core::internal::{Directory, Gaps, Holding, Outline, Page, PageKind, compose};
use mupir_core::limits::{self, within};
use mupir_core::{About, Manifest, ManifestError};
use mupir_wire::internal::map;

use crate::collection::Collection;
use crate::error::PackError;
use crate::exclude::Exclude;
use crate::file::PackFile;
use crate::index::contents::{Blob, Reading};
use crate::index::dictionary;
use crate::index::earlier::Earlier;
pub use crate::index::entries::NewNames;
use crate::index::entries::{Entries, Written};
use crate::index::frames::Coder;
use crate::index::paging::{Bound, PageOutput, Pager};
use crate::index::placing::{self, Placed};
use crate::index::sorter::{Sorted, Sorter};
use crate::parallel::{self, OnProgress, Progress};
use crate::preamble::{Body, INDEXED_START, Preamble};
use crate::trailer::Trailer;
use crate::write::ClassWriter;

/// A library's title and description are cut to so many characters.
const TEXT_CHARS: usize = 500;
/// A URL may leave these off a file's name.
const IMPLIED_ENDINGS: [&str; 4] = ["", "index.html", "/index.html", ".html"];

/// How an indexed library is packed.
#[derive(Default)]
pub struct Indexing<'a> {
    /// The size of the messages. Without it, that follows from the files.
    pub message_bytes: Option<u64>,
    /// An indexed pack that gives the size of the messages, the dictionary, and the places of the bytes that it has.
    pub earlier: Option<&'a PackFile>,
    /// What is left out.
    pub excludes: Vec<Exclude>,
    /// The popular names, the most read first, each in the ways that it may be meant. Without them the earlier
    /// pack's count, or else the style sheets, scripts and fonts.
    pub popular: Option<Vec<Vec<String>>>,
    /// No date is taken from a source that is later than this.
    pub latest_date: Option<u64>,
}

/// What packing has made and found.
pub struct Indexed {
    /// It is held whole.
    pub manifest: Manifest,
    /// How many items each exclude has left out.
    pub excluded: Vec<u64>,
    /// The places in the popular list of the names that the library lacks.
    pub unknown: Vec<usize>,
    /// The names that the earlier pack lacks.
    pub new_names: NewNames,
}

/// What reading the collection gives.
struct Read {
    blobs: Vec<Blob>,
    first_blobs: Vec<usize>,
    keys: Sorted,
    spool: File,
    excluded: Vec<u64>,
}

/// Writes `collection` into the empty file `output`, which must be open for reading too. What waits does so in
/// nameless files in `spool_folder`. For each step, it tells `on_progress` how far it is.
pub fn pack_index(
    collection: &dyn Collection,
    settings: Indexing<'_>,
    output: &File,
    spool_folder: &Path,
    on_progress: OnProgress<'_>,
) -> Result<Indexed, PackError> {
    let earlier =
        settings.earlier.and_then(|pack| Some(Earlier::new(pack, pack.manifest().index()?)));
    let earlier = earlier.transpose()?;
    let earlier = earlier.as_ref();
    let dictionary = match earlier {
        Some(earlier) => earlier.index.dictionary()?,
        None => dictionary::train(collection, &settings.excludes)?,
    };
    let ranks = settings.ranks();
    let Read { blobs, first_blobs, keys, spool, excluded } =
        read(collection, &settings, &ranks, &dictionary, earlier, spool_folder, on_progress)?;

    let asked = earlier
        .map(|earlier| earlier.index.outline().size.message_bytes)
        .or(settings.message_bytes);
    let message_bytes = placing::message_bytes(asked, &blobs, &keys)?;
    let (placed, gaps) = placing::place(blobs, message_bytes, earlier)?;
    let hashes = write_blobs(&placed, &gaps, spool, earlier, output, on_progress)?;

    let mut pages = PageOutput { file: output, start: INDEXED_START, gaps };
    let latest_date = settings.latest_date.unwrap_or(u64::MAX);
    let entries = Entries {
        keys: &keys,
        placed: &placed,
        first_blobs: &first_blobs,
        ranks: &ranks,
        latest_date,
        earlier,
    };
    let mut written = entries.write(&mut pages)?;
    written.popular.sort_by_key(|popular| popular.rank);
    let none = Directory::default();
    let before = earlier.map_or(&none, |earlier| earlier.directory);
    let (parts, ordered) = write_pages(&mut pages, before, &dictionary, &hashes, &written)?;

    let unknown = settings.unknown(&written);
    let outline = Outline {
        size: pages.gaps.size(),
        pieces: written.pieces,
        redirects: written.redirects,
        file_bytes: written.file_bytes,
        stored_bytes: placed
            .extents
            .iter()
            .map(|extent| extent.bytes.end - extent.bytes.start)
            .sum(),
        dictionary_bytes: dictionary.len() as u64,
        ordered,
        about: shortened(collection.about()),
        media_types: written.media_types,
        parts,
    };
    let listed = written.popular.into_iter().filter(|_| !ranks.is_empty());
    let trailer = Trailer {
        excludes: settings.excludes,
        popular: listed.map(|popular| popular.name).collect(),
    };
    let manifest = finish(&outline, &trailer, output)?;
    Ok(Indexed { manifest, excluded, unknown, new_names: written.new_names })
}

impl Indexing<'_> {
    /// The place in the popular list of each name that it may mean.
    fn ranks(&self) -> HashMap<String, u32> {
        let Some(popular) = &self.popular else {
            return self
                .earlier
                .iter()
                .flat_map(|pack| pack.popular.iter().cloned())
                .zip(0..)
                .collect();
        };
        let mut ranks = HashMap::new();
        for (rank, spellings) in (0..).zip(popular) {
            for name in meanings(spellings) {
                ranks.entry(name).or_insert(rank);
            }
        }
        ranks
    }

    /// The places in the popular list of the names that mean nothing that was `written`.
    fn unknown(&self, written: &Written) -> Vec<usize> {
        let found: HashSet<&str> = written.popular.iter().map(|popular| &*popular.name).collect();
        let mut unknown = Vec::new();
        for (place, spellings) in self.popular.iter().flatten().enumerate() {
            if !meanings(spellings).iter().any(|name| found.contains(&**name)) {
                unknown.push(place);
            }
        }
        unknown
    }
}

/// The names that a gateway might serve for a URL with these `spellings`.
fn meanings(spellings: &[String]) -> Vec<String> {
    let mut names = Vec::new();
    for spelling in spellings {
        let spelling = compose(spelling);
        let path = spelling.split('?').next().unwrap_or_default();
        names.extend(IMPLIED_ENDINGS.map(|ending| format!("{path}{ending}")));
        names.push(spelling.into_owned());
    }
    names
}

fn read(
    collection: &dyn Collection,
    settings: &Indexing<'_>,
    ranks: &HashMap<String, u32>,
    dictionary: &[u8],
    earlier: Option<&Earlier<'_>>,
    spool_folder: &Path,
    on_progress: OnProgress<'_>,
) -> Result<Read, PackError> {
    let coder =
        Coder::new(dictionary).ok_or(ManifestError::Index("its dictionary cannot be used"))?;
    let sorter = Sorter::new(spool_folder);
    let spool = tempfile::tempfile_in(spool_folder)?;
    let reading = Reading {
        collection,
        excludes: settings.excludes.iter().map(|exclude| (exclude, AtomicU64::new(0))).collect(),
        ranks,
        coder: &coder,
        earlier,
        sorter: &sorter,
        spool: &spool,
        spool_end: AtomicU64::new(0),
    };
    let batches: Vec<usize> = (0..collection.batches()).collect();
    // Only at the end are the bytes in all known, so they are guessed from the batches so far.
    let (batches_done, bytes_done) = (AtomicU64::new(0), AtomicU64::new(0));
    let by_batch = parallel::map(&batches, |scratch, &batch| {
        let blobs = reading.batch(batch, scratch)?;
        let bytes: u64 = blobs.iter().map(|blob| blob.length).sum();
        let bytes = bytes_done.fetch_add(bytes, Relaxed) + bytes;
        let done = batches_done.fetch_add(1, Relaxed) + 1;
        on_progress(bytes, (bytes / done).saturating_mul(batches.len() as u64).max(bytes));
        Ok::<_, PackError>(blobs)
    })?;
    let excluded = reading.excludes.into_iter().map(|(_, count)| count.into_inner()).collect();

    let count: usize = by_batch.iter().map(Vec::len).sum();
    if within("the number of files", count as u64, limits::ENTRIES)? == 0 {
        return Err(PackError::Nothing);
    }
    let mut blobs = Vec::with_capacity(count);
    let mut first_blobs = Vec::new();
    for of_batch in by_batch {
        first_blobs.push(blobs.len());
        blobs.extend(of_batch);
    }
    Ok(Read { blobs, first_blobs, keys: sorter.finish()?, spool, excluded })
}

/// Writes the messages of the blobs, and gives what the hash pages hold. Zeros stand for the hash of zeros, so a
/// page that comes or goes changes none of that.
fn write_blobs(
    placed: &Placed,
    gaps: &Gaps,
    spool: File,
    earlier: Option<&Earlier<'_>>,
    output: &File,
    on_progress: OnProgress<'_>,
) -> Result<Vec<u8>, PackError> {
    let size = gaps.size();
    within("the number of messages", size.messages.into(), limits::MESSAGES)
        .map_err(PackError::Messages)?;
    let spool = map(&spool)?;
    let read = |number: usize, offset: u64, buffer: &mut [u8]| {
        let blob = &placed.blobs[number];
        let bytes = blob.start + offset..blob.start + offset + buffer.len() as u64;
        buffer.copy_from_slice(match earlier {
            Some(earlier) if blob.is_kept => earlier.stored(bytes),
            _ => &spool[bytes.start as usize..bytes.end as usize],
        });
        Ok(())
    };
    let progress = &Progress::new(size.bytes(), on_progress);
    let writer = ClassWriter {
        size,
        extents: &placed.extents,
        read: &read,
        output,
        start: INDEXED_START,
        progress,
    };
    let mut hashes = writer.write()?;
    let of_zeros = blake3::hash(&vec![0; size.message_bytes as usize]);
    hashes.iter_mut().filter(|hash| of_zeros == **hash).for_each(|hash| hash.fill(0));
    hashes.truncate(
        hashes.iter().rposition(|hash| *hash != [0; blake3::OUT_LEN]).map_or(0, |last| last + 1),
    );
    Ok(hashes.into_flattened())
}

/// Writes all pages but those of the index. It gives the parts of the directory, and the length of the order.
fn write_pages(
    output: &mut PageOutput<'_>,
    before: &Directory,
    dictionary: &[u8],
    hashes: &[u8],
    written: &Written,
) -> Result<(Vec<Page>, u32), PackError> {
    let dictionary = output.write_all(&before.dictionary, dictionary)?;
    let per_page = output.page_bytes() / blake3::OUT_LEN;
    let mut hash_pages = Vec::new();
    for (place, page) in hashes.chunks(per_page * blake3::OUT_LEN).enumerate() {
        hash_pages.push(output.write(before.hashes.get(place).map(|page| page.message), page)?);
    }
    // A new file will lie past the pages. If no hash page covered those yet, its update would bring them all.
    let is_short = |count: usize, output: &PageOutput<'_>| match before.parts.is_empty() {
        true => count * per_page < output.gaps.size().messages as usize,
        false => count < before.hashes.len(),
    };
    while is_short(hash_pages.len(), output) {
        hash_pages
            .push(output.write(before.hashes.get(hash_pages.len()).map(|page| page.message), &[])?);
    }
    let order = public_order(written, &hash_pages, per_page as u32);
    let mut order_pages = Vec::new();
    for (place, page) in order.chunks(output.page_bytes() / size_of::<u32>()).enumerate() {
        let bytes: Vec<u8> = page.iter().flat_map(|message| message.to_le_bytes()).collect();
        order_pages.push(output.write(before.order.get(place).map(|page| page.message), &bytes)?);
    }

    let numbered = [
        (PageKind::Dictionary, dictionary),
        (PageKind::Hashes, hash_pages),
        (PageKind::Order, order_pages),
    ];
    let mut listed: Vec<(Bound, Page)> = Vec::new();
    for (kind, pages) in numbered {
        listed.extend(
            (0_u32..).zip(pages).map(|(number, page)| (kind.key(&number.to_be_bytes()), page)),
        );
    }
    listed.extend(written.pages.iter().map(|(bound, page)| (PageKind::Index.key(bound), *page)));
    let mut pager = Pager::new(output, before.parts.clone());
    for (key, page) in listed {
        let mut value = Vec::new();
        page.put(&mut value);
        pager.add(&key, &value)?;
    }
    Ok((pager.finish()?.into_iter().map(|(_, part)| part).collect(), order.len() as u32))
}

/// The messages of the popular files, each after the pages that it needs.
fn public_order(written: &Written, hash_pages: &[Page], hashes_per_page: u32) -> Vec<u32> {
    let mut order = Vec::new();
    for popular in &written.popular {
        let place =
            written.pages.partition_point(|(bound, _)| bound[..] <= *popular.name.as_bytes()) - 1;
        order.push(written.pages[place].1.message);
        for message in popular.messages.clone() {
            order.extend(
                hash_pages.get((message / hashes_per_page) as usize).map(|page| page.message),
            );
            order.push(message);
        }
    }
    let mut seen = HashSet::new();
    order.retain(|&message| seen.insert(message));
    order
}

fn shortened(mut about: About) -> About {
    for text in [&mut about.title, &mut about.description] {
        *text = text.chars().take(TEXT_CHARS).collect();
    }
    for name in [&mut about.main_page, &mut about.icon] {
        *name = compose(name).into_owned();
    }
    about
}

/// Writes what comes before and after the messages, and opens the result.
fn finish(outline: &Outline, trailer: &Trailer, output: &File) -> Result<Manifest, PackError> {
    let root = outline.encode();
    let directory_bytes = outline.parts.len() as u64 * outline.size.message_bytes;
    within("the bytes in the root", root.len() as u64, limits::ROOT_BYTES)
        .map_err(PackError::Messages)?;
    within("the bytes in the directory", directory_bytes, limits::DIRECTORY_BYTES)
        .map_err(PackError::Messages)?;
    let manifest = Manifest::open(root.into())?;
    output.write_all_at(&trailer.encode(manifest.id()), INDEXED_START + outline.size.bytes())?;
    output.write_all_at(&Preamble::encode(Body::MessagesAndTrailer, &manifest), 0)?;

    let messages = map(output)?.slice(INDEXED_START as usize..);
    let size = outline.size.message_bytes as usize;
    let find = |page: Page| Some(messages.slice(page.message as usize * size..).slice(..size));
    Ok(manifest.hold(Holding::Index, find)?)
}
