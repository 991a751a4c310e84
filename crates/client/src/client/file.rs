//! Reading one file of a library into memory, or as a stream.

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use mupir_core::{Entry, LibraryId};
use mupir_wire::internal::blocking;

use crate::cache::file::Cache;
use crate::cache::names::Found;
use crate::client::handle::Client;
use crate::error::{Error, RequestError};
use crate::options::Pace;
use crate::retrieve::delivery::{Job, Progress};
use crate::retrieve::inflate::Inflater;
use crate::retrieve::order::{Order, Rounding, Span};
use crate::retrieve::store::{READ_BYTES, Store, split};

/// Under steady rounds, a stream has this many calls on their way, which covers a long round trip.
const CALLS_AHEAD: usize = 4;
/// Each of those is for what the databases send in one window, up to this.
const LARGEST_CALL_BYTES: u64 = 4 << 20;

/// One file of one version of a library. It is a demand, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct File {
    client: Client,
    cache: Cache,
    entry: Entry,
}

/// Checked bytes, somewhere in a store.
type Stored = (Arc<Store>, Range<u64>);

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
        blocking(move || match cache.find(&name, false)? {
            Found::File(entry) => Ok(File { client, cache, entry }),
            Found::Near(near) => Err(RequestError::UnknownName { name, near }.into()),
            Found::Matches(_) => unreachable!("only an expanded name has matches"),
        })
        .await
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

    /// Streams the bytes in `range`, which is cut to the file's size, in bounded memory. Only the pieces
    /// that hold them are asked for, but a compressed file is read from its start.
    ///
    /// Every byte is checked before it is given out. On demand, that is after all have arrived, so the
    /// pace at which the stream is read shows no database anything.
    pub fn read(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes, Error>> {
        let Entry { length, stored_length, is_compressed, .. } = self.entry;
        let wanted = within(range, length);
        let stored =
            self.clone().stored(if is_compressed { 0..stored_length } else { wanted.clone() });
        if !is_compressed {
            return stored.boxed();
        }
        let skipped = wanted.start;
        // The end of the frame is checked only by a stream that reaches it.
        let taken = if wanted.end == length { u64::MAX } else { wanted.end - wanted.start };
        slice(inflate(stored.boxed(), length).boxed(), skipped, taken).boxed()
    }

    /// The `range` of its stored bytes.
    fn stored(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes, Error>> + Send {
        let calls = async move {
            let call_bytes = match self.client.pace().await? {
                Pace::Steady(steady) => {
                    Some(((steady.bits_per_second / 8) as f64 * steady.window.as_secs_f64()) as u64)
                }
                _ => None,
            };
            let in_class = self.in_class(range);
            let calls: Vec<Range<u64>> = match call_bytes {
                Some(bytes) => self.cut_at_messages(in_class, bytes.min(LARGEST_CALL_BYTES)),
                None => vec![in_class],
            };
            let fetch = move |call: Range<u64>| self.clone().fetch(call, call_bytes.is_some());
            Ok::<_, Error>(stream::iter(calls).map(fetch).buffered(CALLS_AHEAD))
        };
        let read = |stored: Vec<Stored>| {
            let parts = stored.into_iter().flat_map(|(store, range)| {
                split(range, READ_BYTES).map(move |part| (store.clone(), part))
            });
            stream::iter(parts).then(|(store, part)| blocking(move || store.read(part)))
        };
        stream::once(calls).try_flatten().map_ok(read).try_flatten()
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

    /// Makes one call for a `range` of the class, and checks what it brings.
    async fn fetch(self, range: Range<u64>, is_steady: bool) -> Result<Vec<Stored>, Error> {
        let size = self.message_bytes();
        let hashes = self.cache.manifest.hashes();
        let pieces = self.cache.manifest.root().pieces(&self.entry);
        // On demand, an empty range still makes its request.
        let first = ((range.start / size.max(1)) as u32).clamp(pieces.start, pieces.end - 1);
        let messages = first..(range.end.div_ceil(size.max(1)) as u32).max(first + 1);

        let recent = |message: u32| {
            self.client.inner.recent.get(hashes.of(self.entry.class, message)).filter(|_| is_steady)
        };
        let mut sources: Vec<Option<(Arc<Store>, u64)>> =
            messages.clone().map(|message| Some((recent(message)?, 0))).collect();
        if let Some((from, to)) =
            sources.iter().position(Option::is_none).zip(sources.iter().rposition(Option::is_none))
        {
            let missing = first + from as u32..first + to as u32 + 1;
            let (store, start) = self.download(missing, is_steady).await?;
            for (index, source) in (0..).zip(&mut sources[from..=to]) {
                *source = Some((store.clone(), start + index * size));
            }
        }
        let part = |(message, (store, start)): (u32, (Arc<Store>, u64))| {
            let within = |position: u64| {
                start + position.saturating_sub(u64::from(message) * size).min(size)
            };
            (store, within(range.start)..within(range.end))
        };
        Ok(messages.zip(sources.into_iter().flatten()).map(part).collect())
    }

    /// The checked `messages`, as a store and where they start in it.
    async fn download(
        &self,
        messages: Range<u32>,
        is_steady: bool,
    ) -> Result<(Arc<Store>, u64), Error> {
        let Self { client, cache, entry } = self.clone();
        let span = Span { class: entry.class, messages: messages.clone() };
        let job = blocking(move || {
            let options = &client.inner.options;
            let rounding =
                Rounding { is_expanded: false, hides_size: options.hide_size, is_steady };
            let order = Order::new(&cache, &[span], rounding)?;
            let store = Store::temporary(order.bytes, None)?.into();
            Ok::<_, Error>(Job {
                progress: Progress::new(order.bytes, options),
                order: order.into(),
                cache,
                store,
                is_steady,
            })
        });
        let (delivery, _) = self.client.clone().download(vec![job.await?]).await?.swap_remove(0);

        let file = self.clone();
        blocking(move || {
            delivery.check()?;
            let Job { order, store, .. } = &delivery.job;
            let size = file.message_bytes();
            for (index, message) in (0..).zip(messages).filter(|_| is_steady) {
                file.client.inner.recent.keep(
                    file.cache.manifest.hashes().of(file.entry.class, message),
                    store,
                    order.span_starts[0] + index * size,
                    size,
                );
            }
            Ok((store.clone(), order.span_starts[0]))
        })
        .await
    }

    fn message_bytes(&self) -> u64 {
        self.cache.header.plans[self.entry.class as usize].message_bytes()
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

/// The `length` bytes of the file whose frame `stored` brings.
fn inflate(
    stored: BoxStream<'static, Result<Bytes, Error>>,
    length: u64,
) -> impl Stream<Item = Result<Bytes, Error>> {
    let start = async move {
        Ok::<_, Error>(stream::try_unfold(
            Some((Inflater::new(true, length)?, stored, Bytes::new())),
            next_inflated,
        ))
    };
    stream::once(start).try_flatten()
}

/// A frame's decoder, the rest of the frame, and what has come of that and is not yet decoded.
type Inflating = (Inflater, BoxStream<'static, Result<Bytes, Error>>, Bytes);

async fn next_inflated(
    state: Option<Inflating>,
) -> Result<Option<(Bytes, Option<Inflating>)>, Error> {
    let Some((mut inflater, mut stored, mut pending)) = state else { return Ok(None) };
    loop {
        if let Some(bytes) = inflater.next(&mut pending)? {
            return Ok(Some((bytes, Some((inflater, stored, pending)))));
        }
        match stored.try_next().await? {
            Some(more) => pending = more,
            None => return Ok(Some((inflater.finish()?, None))),
        }
    }
}

/// At most `taken` of `bytes`, after the first `skipped`.
fn slice(
    bytes: BoxStream<'static, Result<Bytes, Error>>,
    skipped: u64,
    taken: u64,
) -> impl Stream<Item = Result<Bytes, Error>> {
    stream::try_unfold((bytes, skipped, Some(taken)), |(mut bytes, skipped, taken)| async move {
        let Some(taken) = taken else { return Ok(None) };
        let Some(mut part) = bytes.try_next().await? else { return Ok(None) };
        let passed = skipped.min(part.len() as u64);
        part.advance(passed as usize);
        part.truncate(taken.min(part.len() as u64) as usize);
        let left = Some(taken - part.len() as u64).filter(|&left| left > 0);
        Ok(Some((part, (bytes, skipped - passed, left))))
    })
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}
