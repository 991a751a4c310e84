//! The names of a library, and the rules by which a typed name finds one.
//!
//! A name is taken as it is typed. Failing that, it is tidied: backslashes count as `/`, and `./` and
//! spare slashes are dropped. Either way, accents match however they are encoded.

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use crate::library::children::{Child, children};
use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::index::record::{
    FRAME_BYTES, FRAMES_PER_RECORD, ONE_FRAME_BYTES, Value, frames_key,
};
use crate::library::index::title::{Title, search_prefix};
use crate::library::names::{Keys, Names, OnlyHeld, Pages, file_of};
use crate::library::pattern::Pattern;
use crate::library::spelling::{Uncomposed, compose, readings, usual_spellings};
use crate::library::suggest::suggestions;
use crate::limits;

/// A pattern is tried on so many names at a time.
const NAMES_AT_ONCE: usize = 4096;
/// A search reads at most so many runs of titles, each of which lies on one page.
const SEARCH_SCANS: usize = 2;

/// The files of a library, by their names.
///
/// Its questions are async, and take the [`Pages`] that bring what is not held. A manifest is held whole, so
/// its catalog never waits.
#[derive(Clone)]
pub struct Catalog {
    names: Names,
    sizes: Arc<[ClassSize]>,
    /// Made when a name is first not found under its usual spellings. Clones share it.
    uncomposed: Arc<OnceLock<Result<Uncomposed, ManifestError>>>,
}

/// What a name stands for.
pub enum Named {
    /// A file.
    File(Entry),
    /// A file of another name, at the end of one or more redirects.
    Redirect(Entry),
    /// What the names in a folder start with. It ends with `/`, or is empty for the top folder.
    Folder(String),
}

/// What a name, a folder or a pattern stands for.
pub enum Matches {
    /// The file of that name.
    File(Entry),
    /// The files below a folder, or those that a pattern matches. There is at least one.
    Expanded(Vec<Entry>),
}

/// Whole frames of a compressed file.
pub struct Frames {
    /// Where they lie among its stored bytes.
    pub stored: Range<u64>,
    /// Which of its own bytes they hold.
    pub bytes: Range<u64>,
}

impl Matches {
    /// The files, however they were named.
    pub fn into_entries(self) -> Vec<Entry> {
        match self {
            Self::File(entry) => vec![entry],
            Self::Expanded(entries) => entries,
        }
    }
}

/// The answer to a `question` that was asked with [`OnlyHeld`].
pub fn at_once<T>(question: impl Future<Output = T>) -> T {
    match pin!(question).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(answer) => answer,
        Poll::Pending => unreachable!("a question that brings no page waits for nothing"),
    }
}

/// Entries in bounded memory. A few bytes of an index page can stand for a long name.
#[derive(Default)]
struct Gathered {
    entries: Vec<Entry>,
    name_bytes: u64,
}

impl Gathered {
    fn add(&mut self, entry: Entry) -> Result<(), ManifestError> {
        self.name_bytes += entry.name.len() as u64;
        if self.name_bytes > limits::MANIFEST_BYTES {
            return Err(ManifestError::TooManyNames);
        }
        self.entries.push(entry);
        Ok(())
    }
}

impl Catalog {
    pub(crate) fn new(names: Names, sizes: &[ClassSize]) -> Self {
        Self { names, sizes: sizes.into(), uncomposed: Arc::default() }
    }

    /// The file or the folder `typed`. Of the two, the one that needs no tidying wins, and then the file.
    pub async fn lookup<P: Pages>(
        &self,
        typed: &str,
        pages: &P,
    ) -> Result<Option<Named>, P::Error> {
        for reading in readings(typed).chunks(1) {
            if let Some((name, value)) = self.first_named(reading, pages).await? {
                let entry = self.follow(value, pages).await?;
                return Ok(entry.map(|entry| match entry.name == name {
                    true => Named::File(entry),
                    false => Named::Redirect(entry),
                }));
            }
            if let Some(folder) = self.folder(reading[0].trim_end_matches('/'), pages).await? {
                return Ok(Some(Named::Folder(folder)));
            }
        }
        Ok(None)
    }

    /// The file `typed`, for a caller that has no use for a folder. A redirect gives its target's bytes under its
    /// own name.
    pub async fn file<P: Pages>(&self, typed: &str, pages: &P) -> Result<Option<Entry>, P::Error> {
        let Some((name, value)) = self.first_named(&readings(typed), pages).await? else {
            return Ok(None);
        };
        Ok(self.follow(value, pages).await?.map(|entry| Entry { name, ..entry }))
    }

    /// The file `typed`, or else all below that folder, whatever characters it has, or else all that the
    /// pattern matches.
    pub async fn matching<P: Pages>(
        &self,
        typed: &str,
        pages: &P,
    ) -> Result<Option<Matches>, P::Error> {
        if let Some(entry) = self.file(typed, pages).await? {
            return Ok(Some(Matches::File(entry)));
        }
        // An empty name is more likely an unset variable than a request for the whole library.
        if typed.is_empty() {
            return Ok(None);
        }
        let composed = compose(typed);
        let pattern = Pattern::new(&composed);
        let mut entries = Vec::new();
        for name in [composed.trim_end_matches('/'), pattern.text()] {
            if entries.is_empty() && self.folder(name, pages).await?.is_some() {
                let start = if name.is_empty() { String::new() } else { format!("{name}/") };
                entries = self.files(&start, |name| name.starts_with(&start), pages).await?;
            }
        }
        if entries.is_empty() && pattern.is_wild() {
            entries =
                self.files(pattern.fixed_start(), |name| pattern.matches(name), pages).await?;
        }
        Ok(if entries.is_empty() { None } else { Some(Matches::Expanded(entries)) })
    }

    /// At `most` so many of the children of a `folder` that [`Self::lookup`] gave, in the byte order of
    /// their names. They come `after` the child of that name, which is empty at the start.
    pub async fn children<P: Pages>(
        &self,
        folder: &str,
        after: &str,
        most: usize,
        pages: &P,
    ) -> Result<Vec<Child>, P::Error> {
        children(&self.names, folder, after, most, pages).await
    }

    /// At `most` so many pages whose titles start with what is `typed`, or do so from a later word on. An exact
    /// title comes first, and each page once.
    pub async fn search<P: Pages>(
        &self,
        typed: &str,
        most: usize,
        pages: &P,
    ) -> Result<Vec<Title>, P::Error> {
        let mut found: Vec<Title> = Vec::new();
        let Some(prefix) = search_prefix(typed) else { return Ok(found) };
        let mut start = prefix.clone();
        for _ in 0..SEARCH_SCANS {
            let keys = Keys { start: &start, prefix: &prefix };
            let records = self.names.scan(keys, NAMES_AT_ONCE, pages).await?;
            let Some(last) = records.last() else { break };
            start = format!("{}\0", last.key);
            for record in records {
                if let Value::Title(title) = record.value
                    && found.iter().all(|other| other.name != title.name)
                {
                    found.push(title);
                }
                if found.len() >= most {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }

    /// The fewest frames of the compressed file `entry` that hold its `wanted` bytes.
    pub async fn frames<P: Pages>(
        &self,
        entry: &Entry,
        wanted: Range<u64>,
        pages: &P,
    ) -> Result<Frames, P::Error> {
        let all = Frames { stored: 0..entry.stored_length, bytes: 0..entry.length };
        if matches!(self.names, Names::Tables(_))
            || entry.length <= ONE_FRAME_BYTES
            || wanted == all.bytes
        {
            return Ok(all);
        }
        let first = wanted.start.min(entry.length - 1) / FRAME_BYTES;
        let last = first.max(wanted.end.saturating_sub(1) / FRAME_BYTES);
        // A file that was found under a redirect's name has no record of frames under that.
        let Some(start) = self.frame(entry, first, pages).await? else { return Ok(all) };
        let Some(end) = self.frame(entry, last, pages).await? else { return Ok(all) };
        if start.start >= end.end || end.end > entry.stored_length {
            return Err(ManifestError::Index("a frame lies outside its file").into());
        }
        let bytes = first * FRAME_BYTES..entry.length.min((last + 1) * FRAME_BYTES);
        Ok(Frames { stored: start.start..end.end, bytes })
    }

    /// A few names that someone who `typed` this may have meant, the best first. It reads every name, and so
    /// has none for an index that is not held, or is larger than a manifest can be.
    pub fn suggestions(&self, typed: &str) -> Result<Vec<String>, ManifestError> {
        suggestions(&self.names, typed)
    }

    /// The files, in the byte order of their names. An index must be held whole.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        self.names.entries()
    }

    /// Reads every entry, and gives them in the order of their places. It refuses files that overlap,
    /// except for equal files that share one place.
    pub fn entries_by_place(&self) -> Result<Vec<Entry>, ManifestError> {
        let mut gathered = Gathered::default();
        for entry in self.entries() {
            gathered.add(entry?)?;
        }
        let mut entries = gathered.entries;
        entries.sort_by_key(|entry| (entry.place(), entry.stored_length));
        let mut previous: Option<&Entry> = None;
        for next in entries.iter().filter(|entry| entry.stored_length > 0) {
            if let Some(first) = previous.replace(next)
                && self.overlap(first, next)
            {
                return Err(ManifestError::Overlap(first.name.clone(), next.name.clone()));
            }
        }
        Ok(entries)
    }

    /// The file with exactly this name, from what is held.
    pub(crate) fn find(&self, name: &str) -> Result<Option<Entry>, ManifestError> {
        match at_once(self.names.get(name, &OnlyHeld))? {
            Some(Value::File(entry)) => Ok(Some(entry)),
            _ => Ok(None),
        }
    }

    /// The first of `names` that the library has with any accents, as it spells that. Mixed accents are tried
    /// last, since the first search for those reads every name.
    async fn first_named<P: Pages>(
        &self,
        names: &[String],
        pages: &P,
    ) -> Result<Option<(String, Value)>, P::Error> {
        let usual: Vec<String> = names.iter().flat_map(|name| self.spellings(name)).collect();
        for spelling in usual.into_iter().filter(|name| !name.is_empty() && !name.contains('\0')) {
            if let Some(value) = self.names.get(&spelling, pages).await? {
                return Ok(Some((spelling, value)));
            }
        }
        for name in names {
            if let Some(spelling) = self.mixed_spelling(name)?
                && let Some(value) = self.names.get(spelling, pages).await?
            {
                return Ok(Some((spelling.to_owned(), value)));
            }
        }
        Ok(None)
    }

    /// The file that `value` is or leads to, if there is one.
    async fn follow<P: Pages>(
        &self,
        mut value: Value,
        pages: &P,
    ) -> Result<Option<Entry>, P::Error> {
        for _ in 0..=limits::REDIRECTS {
            let target = match value {
                Value::File(entry) => return Ok(Some(entry)),
                Value::Redirect(target) => target,
                Value::Title(_) | Value::Frames(_) => return Ok(None),
            };
            let Some(next) = self.names.get(&target, pages).await? else { return Ok(None) };
            value = next;
        }
        Err(ManifestError::Index("its redirects form a loop, or too long a chain").into())
    }

    /// What the names in the folder `name` start with, if there is such a folder with any accents.
    async fn folder<P: Pages>(&self, name: &str, pages: &P) -> Result<Option<String>, P::Error> {
        if name.is_empty() || name.contains('\0') {
            return Ok(name.is_empty().then(String::new));
        }
        let start = format!("{name}/");
        for spelling in self.spellings(&start) {
            if !self.names.scan(Keys::names_from(&spelling), 1, pages).await?.is_empty() {
                return Ok(Some(spelling));
            }
        }
        Ok(self.mixed_spelling(&start)?.map(str::to_owned))
    }

    /// The files whose composed names are wanted, all of which begin with `prefix`.
    async fn files<P: Pages>(
        &self,
        prefix: &str,
        is_wanted: impl Fn(&str) -> bool,
        pages: &P,
    ) -> Result<Vec<Entry>, P::Error> {
        // A manifest may spell even the prefix with other accents.
        let is_spelled_so = prefix.is_ascii() || matches!(self.names, Names::Index(_));
        let prefix = if is_spelled_so { prefix } else { "" };
        let mut start = Keys::names_from(prefix).start.to_owned();
        let mut gathered = Gathered::default();
        loop {
            let records =
                self.names.scan(Keys { start: &start, prefix }, NAMES_AT_ONCE, pages).await?;
            let Some(last) = records.last() else { return Ok(gathered.entries) };
            start = format!("{}\0", last.key);
            let files = records.into_iter().filter_map(file_of);
            for entry in files.filter(|entry| is_wanted(&compose(&entry.name))) {
                gathered.add(entry)?;
            }
        }
    }

    /// Where the frame with this `number` lies among the stored bytes of `entry`.
    async fn frame<P: Pages>(
        &self,
        entry: &Entry,
        number: u64,
        pages: &P,
    ) -> Result<Option<Range<u64>>, P::Error> {
        let key = frames_key(&entry.name, number / FRAMES_PER_RECORD);
        let Some(Value::Frames(bounds)) = self.names.get(&key, pages).await? else {
            return Ok(None);
        };
        match bounds.get((number % FRAMES_PER_RECORD) as usize..) {
            Some(&[start, end, ..]) => Ok(Some(start..end)),
            _ => Err(ManifestError::Index("a file has too few frames").into()),
        }
    }

    /// An index has only composed accents.
    fn spellings(&self, name: &str) -> Vec<String> {
        match self.names {
            Names::Tables(_) => usual_spellings(name),
            Names::Index(_) => vec![compose(name).into_owned()],
        }
    }

    /// How a manifest spells `name`, if some of its accents are not composed there.
    fn mixed_spelling(&self, name: &str) -> Result<Option<&str>, ManifestError> {
        let Names::Tables(tables) = &self.names else { return Ok(None) };
        let uncomposed = self.uncomposed.get_or_init(|| Uncomposed::new(tables));
        Ok(uncomposed.as_ref().map_err(Clone::clone)?.get(name))
    }

    /// Whether two files that are not equal share bytes. The place of `next` is not the earlier one.
    fn overlap(&self, first: &Entry, next: &Entry) -> bool {
        if first.class != next.class {
            return false;
        }
        let size = self.sizes[first.class as usize];
        let distance = size.start_of(next) - size.start_of(first);
        let is_equal = distance == 0
            && first.length == next.length
            && first.stored_length == next.stored_length;
        distance < first.stored_length && !is_equal
    }
}
