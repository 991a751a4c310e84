//! Reading one file of a library into memory, or as a stream.

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use mupir_core::internal::Frames;
use mupir_core::{Entry, LibraryId};
use mupir_wire::internal::blocking;
use tokio::sync::watch;

use crate::cache::file::Cache;
use crate::client::fetch::{Needs, Purpose};
use crate::client::going_on::EarlierCall;
use crate::client::handle::Client;
use crate::client::lookups::Lookups;
use crate::client::messages::Way;
use crate::error::{Error, ErrorKind};
use crate::retrieve::inflate::Inflater;
use crate::retrieve::order::Span;
use crate::retrieve::policy::Policy;
use crate::retrieve::staging::{Region, split};
use crate::retrieve::stream::{Parts, inflate, slice};

/// Under steady rounds, a stream has this many calls on their way, which covers a long round trip.
const CALLS_AHEAD: usize = 4;
const TAG_DIGITS: usize = 32;

/// One file of one version of a library. It is a demand, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct File {
    pub(crate) client: Client,
    pub(crate) cache: Cache,
    pub(crate) entry: Entry,
}

/// One of the calls of a stream.
#[derive(Clone)]
struct Call {
    file: File,
    policy: Policy,
    earlier_call: Option<EarlierCall>,
}

impl Client {
    /// Fetches the file `name` into memory.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::open`] and [`Self::round`] do.
    pub async fn get_bytes(&self, name: &str) -> Result<Bytes, Error> {
        let parts: Vec<Bytes> = self.open(name).await?.read(..).try_collect().await?;
        Ok(parts.concat().into())
    }

    /// Looks `name` up, as [`Self::lookup`] does, and follows any redirect. If no file has exactly that name, `./`,
    /// backslashes and the composition of accents are forgiven.
    ///
    /// # Errors
    ///
    /// It fails if the library has no such file, or as [`Self::cache`] does.
    pub async fn open(&self, name: &str) -> Result<File, Error> {
        self.open_in(self.checked_cache().await?, name.to_owned()).await
    }

    async fn open_in(&self, cache: Cache, name: String) -> Result<File, Error> {
        let entry = self
            .ask(&cache, async move |pages: Lookups| pages.cache.file(&name, &pages).await)
            .await?;
        Ok(File { client: self.clone(), cache, entry })
    }
}

impl File {
    /// Its name and its size.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// The version of the library that every byte of it comes from.
    pub fn library(&self) -> LibraryId {
        self.cache.library()
    }

    /// A name for its bytes, in hexadecimal, which needs no request. Two files with the same tag have the same
    /// bytes. An update keeps the tag unless it changes the file, or outside an indexed library a message that the
    /// file lies in.
    pub fn tag(&self) -> String {
        let Entry { offset, length, stored_length, is_compressed, .. } = self.entry;
        let mut hasher = blake3::Hasher::new();
        if let Some((tag, date)) = self.entry.tag().zip(self.entry.date()) {
            hasher.update(&tag).update(&length.to_le_bytes()).update(&date.to_le_bytes());
        } else {
            for number in [offset, length, stored_length, is_compressed.into()] {
                hasher.update(&number.to_le_bytes());
            }
            let manifest = &self.cache.manifest;
            let pieces = manifest.root().pieces(&self.entry).filter(|_| stored_length > 0);
            for hash in pieces.filter_map(|message| manifest.hashes().of(self.entry.class, message))
            {
                hasher.update(hash.as_bytes());
            }
        }
        hasher.finalize().to_hex()[..TAG_DIGITS].to_owned()
    }

    /// Streams the bytes in `range`, which is cut to the file's size, in bounded memory. Only the pieces
    /// that hold them are asked for, but a compressed file is read from its start, unless the library is indexed.
    ///
    /// Every byte is checked before it is given out. On demand, that is after all have arrived, so the
    /// pace at which the stream is read shows no database anything. Under steady rounds, a stream goes on
    /// through an update that keeps the messages that it still needs.
    pub fn read(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes, Error>> {
        let wanted = within(range, self.entry.length);
        match self.entry.is_compressed {
            true => self.clone().inflated(wanted).try_flatten_stream().boxed(),
            false => self.clone().stored(wanted),
        }
    }

    /// The `wanted` bytes of a compressed file.
    async fn inflated(self, wanted: Range<u64>) -> Result<Parts, Error> {
        let (entry, range) = (self.entry.clone(), wanted.clone());
        let question = async move |pages: Lookups| {
            let manifest = &pages.cache.manifest;
            let frames = manifest.catalog().frames(&entry, range, &pages).await?;
            Ok((Inflater::of(manifest, true, frames.bytes.end - frames.bytes.start)?, frames))
        };
        let (inflater, Frames { stored, bytes }) = self.client.ask(&self.cache, question).await?;
        // The end of a frame is checked only by a stream that reaches it.
        let taken = if wanted.end == bytes.end { u64::MAX } else { wanted.end - wanted.start };
        Ok(slice(inflate(self.stored(stored), inflater), wanted.start - bytes.start, taken))
    }

    /// The `range` of its stored bytes.
    fn stored(self, range: Range<u64>) -> Parts {
        let is_whole = range == (0..self.entry.stored_length);
        let calls = stream::once(self.clone().calls(range)).try_flatten().boxed();
        let regions = stream::try_unfold((self, calls), move |(file, mut calls)| async move {
            let next = calls.try_next().await?;
            if next.is_none() && is_whole {
                file.client.inner.failed.remove(&file.entry.name);
            }
            Ok::<_, Error>(next.map(|regions| (regions, (file, calls))))
        });
        regions.map_ok(read_regions).try_flatten().boxed()
    }

    /// What each call for a `range` of its stored bytes brings.
    async fn calls(
        self,
        range: Range<u64>,
    ) -> Result<BoxStream<'static, Result<Vec<Region>, Error>>, Error> {
        let policy = Policy::from(self.client.pace().await?);
        let in_class = self.in_class(range);
        let calls: Vec<Range<u64>> = match policy.call_bytes() {
            Some(bytes) => self.cut_at_messages(in_class, bytes),
            None => vec![in_class],
        };
        let (has_come, first_call) = watch::channel(false);
        let mut has_come = Some(has_come);
        let calls = stream::iter(calls).map(move |call| {
            let has_come = has_come.take();
            let earlier_call = has_come.is_none().then(|| EarlierCall(first_call.clone()));
            let regions = Call { file: self.clone(), policy, earlier_call }.regions(call);
            regions.inspect_ok(|_| {
                has_come.into_iter().for_each(|sender| {
                    sender.send_replace(true);
                })
            })
        });
        Ok(calls.buffered(CALLS_AHEAD).boxed())
    }

    /// Where a `range` of the stored bytes lies among the messages of the class, laid end to end.
    fn in_class(&self, range: Range<u64>) -> Range<u64> {
        let start = u64::from(self.entry.message) * self.message_bytes() + self.entry.offset;
        start + range.start..start + range.end
    }

    /// `range` in parts of about `bytes`, no two of which share a message.
    fn cut_at_messages(&self, range: Range<u64>, bytes: u64) -> Vec<Range<u64>> {
        let size = self.message_bytes().max(1);
        let parts = split(range.start / size * size..range.end, (bytes / size).max(1) * size);
        parts
            .map(|part| part.start.max(range.start)..part.end)
            .filter(|part| !part.is_empty())
            .collect()
    }

    /// The same file in the library that has taken the place of its own, if an update has left it as it is.
    async fn in_later_library(&self) -> Option<Self> {
        let cache = self.client.catch_up(&self.cache).await?;
        self.client
            .open_in(cache, self.entry.name.clone())
            .await
            .ok()
            .filter(|later| later.entry == self.entry)
    }

    fn message_bytes(&self) -> u64 {
        self.cache.header.plans[self.entry.class as usize].message_bytes()
    }
}

impl Call {
    /// The checked bytes of each message in a `range` of the class.
    async fn regions(self, range: Range<u64>) -> Result<Vec<Region>, Error> {
        let size = self.file.message_bytes();
        let pieces = self.file.cache.manifest.root().pieces(&self.file.entry);
        // On demand, an empty range still makes its request.
        let first = ((range.start / size.max(1)) as u32).clamp(pieces.start, pieces.end - 1);
        let messages = first..(range.end.div_ceil(size.max(1)) as u32).max(first + 1);

        let mut regions: Vec<Region> = Vec::new();
        for (message, whole) in messages.clone().zip(self.messages(messages).await?) {
            let start = u64::from(message) * size;
            regions.push(
                whole.slice(range.start.saturating_sub(start)..range.end.saturating_sub(start)),
            );
        }
        Ok(regions)
    }

    /// Each of `messages`, checked.
    async fn messages(mut self, messages: Range<u32>) -> Result<Vec<Region>, Error> {
        let names = vec![self.file.entry.name.clone()];
        let got = loop {
            let span = Span { class: self.file.entry.class, messages: messages.clone() };
            let needs = Needs {
                names: names.clone(),
                earlier_call: self.earlier_call.clone(),
                ..Needs::new(&self.file.cache, vec![span], Purpose::Reading)
            };
            let error = match self.file.client.messages(needs, self.policy).await {
                Ok(got) => break got,
                Err(error) => error,
            };
            // The hashes of an indexed library may not be at hand to show that the file is unchanged, but its entry is.
            let is_indexed = self.file.cache.manifest.root().is_indexed();
            if error.kind() != ErrorKind::Stale || !is_indexed || self.earlier_call.is_none() {
                return Err(error);
            }
            self.file = self.file.in_later_library().await.ok_or(error)?;
        };
        let File { client, cache, .. } = &self.file;
        if got.way != Way::Rounds && !client.inner.failed.has_any(&names) {
            client.note_activity(cache, self.policy);
        }
        if let Some(store) = &client.inner.at_hand.store
            && self.policy.reuses_messages()
            && self.earlier_call.is_none()
        {
            store.count_read(got.way == Way::Stored);
        }
        Ok(got.regions)
    }
}

/// `range`, cut to a file of `length` bytes.
fn within(range: impl RangeBounds<u64>, length: u64) -> Range<u64> {
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => length,
    };
    let start = match range.start_bound() {
        Bound::Included(first) => *first,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    start.min(end).min(length)..end.min(length)
}

fn read_regions(regions: Vec<Region>) -> Parts {
    let parts = regions.into_iter().flat_map(Region::parts);
    stream::iter(parts).then(|part| blocking(move || part.read())).boxed()
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}
