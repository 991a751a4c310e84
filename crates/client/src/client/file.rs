//! Reading one file of a library into memory, or as a stream.

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use mupir_core::{Entry, LibraryId};
use mupir_wire::internal::blocking;
use tokio::sync::watch;

use crate::cache::file::Cache;
use crate::client::fetch::Needs;
use crate::client::going_on::EarlierCall;
use crate::client::handle::Client;
use crate::error::Error;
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

    /// Looks `name` up in the manifest, which sends no request. If no file has exactly that name, `./`,
    /// backslashes and the composition of accents are forgiven.
    ///
    /// # Errors
    ///
    /// It fails if the library has no such file, or as [`Self::cache`] does.
    pub async fn open(&self, name: &str) -> Result<File, Error> {
        let cache = self.cache().await?;
        self.check_cache(&cache)?;
        let client = self.clone();
        let name = name.to_owned();
        blocking(move || Ok(File { entry: cache.file(&name)?, client, cache })).await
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
    /// bytes. An update keeps the tag unless it changes a message that the file lies in.
    pub fn tag(&self) -> String {
        let Entry { offset, length, stored_length, is_compressed, .. } = self.entry;
        let mut hasher = blake3::Hasher::new();
        for number in [offset, length, stored_length, is_compressed.into()] {
            hasher.update(&number.to_le_bytes());
        }
        if stored_length > 0 {
            for message in self.cache.manifest.root().pieces(&self.entry) {
                hasher.update(self.hash(message));
            }
        }
        hasher.finalize().to_hex()[..TAG_DIGITS].to_owned()
    }

    /// Streams the bytes in `range`, which is cut to the file's size, in bounded memory. Only the pieces
    /// that hold them are asked for, but a compressed file is read from its start.
    ///
    /// Every byte is checked before it is given out. On demand, that is after all have arrived, so the
    /// pace at which the stream is read shows no database anything. Under steady rounds, a stream goes on
    /// through an update that keeps the messages that it still needs.
    pub fn read(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes, Error>> {
        let Entry { length, stored_length, is_compressed, .. } = self.entry;
        let wanted = within(range, length);
        if !is_compressed {
            return self.clone().stored(wanted);
        }
        // The end of the frame is checked only by a stream that reaches it.
        let taken = if wanted.end == length { u64::MAX } else { wanted.end - wanted.start };
        slice(inflate(self.clone().stored(0..stored_length), length), wanted.start, taken)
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

    /// Adds `messages`, which have the bytes of `regions`, to the recent ones.
    async fn keep(self, messages: Range<u32>, regions: Vec<Region>) -> Vec<Region> {
        blocking(move || {
            for (message, region) in messages.zip(&regions) {
                self.client.inner.recent.keep(self.hash(message), region);
            }
            regions
        })
        .await
    }

    fn hash(&self, message: u32) -> &[u8] {
        self.cache.manifest.hashes().of(self.entry.class, message)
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

    /// Each of `messages`, checked. Those at either end that came lately may not be fetched again.
    async fn messages(&self, messages: Range<u32>) -> Result<Vec<Region>, Error> {
        if !self.policy.reuses_messages() {
            return self.fetch(messages).await;
        }
        let recent = &self.file.client.inner.recent;
        let mut known: Vec<Option<Region>> =
            messages.clone().map(|message| recent.get(self.file.hash(message))).collect();
        let first = known.iter().position(Option::is_none);
        let last = known.iter().rposition(Option::is_none);
        if let Some((first, last)) = first.zip(last) {
            let missing = messages.start + first as u32..messages.start + last as u32 + 1;
            let fetched = self.fetch(missing.clone()).await?;
            let fetched = self.file.clone().keep(missing, fetched).await;
            known.splice(first..=last, fetched.into_iter().map(Some));
        } else if self.policy.lingers() {
            // A clock that ignored this read would show that its messages had been read before.
            let call = self.clone();
            tokio::spawn(async move { call.fetch(messages.start..messages.start + 1).await });
        }
        Ok(known.into_iter().flatten().collect())
    }

    async fn fetch(&self, messages: Range<u32>) -> Result<Vec<Region>, Error> {
        let needs = Needs {
            cache: self.file.cache.clone(),
            spans: vec![Span { class: self.file.entry.class, messages: messages.clone() }],
            names: vec![self.file.entry.name.clone()],
            is_expanded: false,
            path: None,
            earlier_call: self.earlier_call.clone(),
        };
        let fetched =
            self.file.client.clone().fetch(vec![needs], self.policy).await?.swap_remove(0);
        let span = fetched.checked?.span(0);
        let size = self.file.message_bytes();
        Ok((0..messages.len() as u64)
            .map(|index| span.slice(index * size..(index + 1) * size))
            .collect())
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
