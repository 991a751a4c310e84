//! From one want's decoded messages to its checked files.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use mupir_core::Entry;
use mupir_core::internal::{self, Decoder, Feed, QueryError, Recipe, Segment, Stripe};

use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::report::Saved;
use crate::user::cache::Cache;
use crate::user::output::Output;
use crate::user::tickets::Sealed;
use crate::user::want::{Demand, Order, Want};

/// Bytes moved at a time when a file is cut out of its message.
const COPY_BYTES: u64 = 1 << 20;

/// A want whose files were found, and whose messages have a place to go.
pub(crate) struct Delivery {
    pub(crate) cache: Cache,
    pub(crate) order: Arc<Order>,
    /// The message of each request, end to end.
    scratch: Output,
    written: io::Result<()>,
    /// For each request.
    messages: Vec<Message>,
    /// By the number of the stream that they read.
    readers: HashMap<usize, Vec<Reader>>,
    overwrite: bool,
}

/// How to decode one segment of one request.
pub(crate) struct Instruction {
    /// The number of the stream of stripes that brings it.
    pub(crate) stream: usize,
    pub(crate) request: usize,
    /// Its place in the plan.
    pub(crate) part: usize,
    pub(crate) segment: Segment,
    pub(crate) recipe: Recipe,
    pub(crate) feed: Feed,
}

/// The message of one request, as it is decoded.
struct Message {
    /// In the scratch file.
    start: u64,
    hasher: blake3::Hasher,
    /// Set under a sealed plan, once the request's ticket is spent.
    sealed: Option<Sealed>,
}

struct Reader {
    request: usize,
    part: usize,
    decoder: Decoder,
}

impl Delivery {
    /// Finds all that could go wrong locally, before any query is sent. It blocks.
    pub(crate) fn prepare(want: &Want, options: &Options) -> Result<Self, Error> {
        let (order, overwrite) = (want.order(options)?, options.overwrite);
        let (mut messages, mut start) = (Vec::new(), 0);
        for demand in &order.demands {
            messages.push(Message { start, hasher: blake3::Hasher::new(), sealed: None });
            start += want.cache.header.plans[demand.class].message_bytes();
        }
        Ok(Self {
            cache: want.cache.clone(),
            scratch: Output::create(&order.files[0].1, overwrite)?,
            written: Ok(()),
            messages,
            readers: HashMap::new(),
            order,
            overwrite,
        })
    }

    /// Under a sealed plan, spends a ticket for each request. It blocks.
    pub(crate) fn seal(&mut self) -> Result<(), Error> {
        let Some(tickets) = self.cache.tickets() else { return Ok(()) };
        let mut messages = self.messages.iter_mut();
        for demands in self.order.demands.chunk_by(|a, b| a.class == b.class) {
            let spent = tickets.spend(demands[0].class, demands.len())?;
            for ((ticket, demand), message) in spent.into_iter().zip(demands).zip(&mut messages) {
                message.sealed = Some(ticket.seal(demand.message));
            }
        }
        Ok(())
    }

    /// For each request, its class and what a round needs of it.
    pub(crate) fn demands(&self) -> impl Iterator<Item = (usize, internal::Demand)> {
        self.order.demands.iter().zip(&self.messages).map(|(demand, message)| {
            let sealed = message.sealed.as_ref().map(|sealed| sealed.selectors.clone());
            (demand.class, internal::Demand { message: demand.message, sealed })
        })
    }

    pub(crate) fn instruct(&mut self, instruction: Instruction) -> Result<(), QueryError> {
        let Instruction { stream, request, part, segment, recipe, feed } = instruction;
        let Demand { class, message: wanted } = self.order.demands[request];
        let messages = self.cache.header.plans[class].site().messages();
        let key = self.messages[request].sealed.as_ref().map(|sealed| sealed.keys[part].clone());
        let decoder = Decoder::new(segment, messages, wanted, recipe, feed)?
            .with_key(key.unwrap_or_default());
        self.readers.entry(stream).or_default().push(Reader { request, part, decoder });
        Ok(())
    }

    /// Every request's whole message is written, with its padding and its other files, so that the
    /// pace at which the answers are read says nothing of the files.
    pub(crate) fn decode(
        &mut self,
        stream: usize,
        stripe: Stripe,
        answers: &[&[u8]],
        buffer: &mut Vec<u8>,
    ) {
        for Reader { request, part, decoder } in self.readers.get(&stream).into_iter().flatten() {
            let (class, message) =
                (self.order.demands[*request].class, &mut self.messages[*request]);
            decoder.decode(stripe, answers, &self.cache.packets[class][*part].bytes, buffer);
            message.hasher.update(buffer);
            if self.written.is_ok() {
                self.written =
                    self.scratch.file().write_all_at(buffer, message.start + stripe.offset);
            }
        }
    }

    /// Checks each message, and saves the files of those that are right. It blocks.
    pub(crate) fn finish(mut self) -> Result<Vec<Saved>, Error> {
        let written = std::mem::replace(&mut self.written, Ok(()));
        written.map_err(|error| self.scratch.failed(error))?;
        let (order, starts) = (self.order.clone(), self.right_messages());
        if let ([(entry, path)], [_]) = (&order.files[..], &order.demands[..]) {
            let saved = self.saved(entry, path);
            return self.keep_only(entry, starts.contains_key(&entry.into())).map(|()| vec![saved]);
        }

        let (mut saved, mut missing, mut cause) = (Vec::new(), Vec::new(), None);
        for (entry, path) in &order.files {
            match starts.get(&entry.into()).map(|&start| self.save(entry, path, start)) {
                Some(Ok(())) => saved.push(self.saved(entry, path)),
                failure => {
                    missing.push(entry.name.clone());
                    cause = cause.or(failure.and_then(Result::err));
                }
            }
        }
        if missing.is_empty() {
            return Ok(saved);
        }
        let cause = cause.unwrap_or_else(|| self.blame());
        Err(if saved.is_empty() {
            cause
        } else {
            Error::Incomplete { missing, cause: cause.into() }
        })
    }

    /// Where each message that matches its hash starts in the scratch file.
    fn right_messages(&self) -> HashMap<Demand, u64> {
        let classes = self.cache.manifest.classes();
        let is_right = |(demand, message): &(&Demand, &Message)| {
            message.hasher.finalize() == *classes[demand.class].message_hash(demand.message)
        };
        let right = self.order.demands.iter().zip(&self.messages).filter(is_right);
        right.map(|(demand, message)| (*demand, message.start)).collect()
    }

    /// Cuts the scratch file down to its only file, which saves copying a large one.
    fn keep_only(self, entry: &Entry, is_right: bool) -> Result<(), Error> {
        if !is_right {
            return Err(self.blame());
        }
        let moved = if entry.offset > 0 { self.copy(entry, 0, &self.scratch) } else { Ok(()) };
        let cut = moved.and_then(|()| self.scratch.file().set_len(entry.length));
        cut.map_err(|error| self.scratch.failed(error))?;
        self.scratch.commit()
    }

    fn save(&self, entry: &Entry, path: &Path, message_start: u64) -> Result<(), Error> {
        let output = Output::create(path, self.overwrite)?;
        self.copy(entry, message_start, &output).map_err(|error| output.failed(error))?;
        output.commit()
    }

    fn copy(&self, entry: &Entry, message_start: u64, to: &Output) -> io::Result<()> {
        let mut buffer = vec![0; entry.length.min(COPY_BYTES) as usize];
        for at in (0..entry.length).step_by(COPY_BYTES as usize) {
            let piece = &mut buffer[..(entry.length - at).min(COPY_BYTES) as usize];
            self.scratch.file().read_exact_at(piece, message_start + entry.offset + at)?;
            to.file().write_all_at(piece, at)?;
        }
        Ok(())
    }

    fn saved(&self, entry: &Entry, path: &Path) -> Saved {
        let (user, name) = (self.cache.user(), entry.name.clone());
        Saved { user, name, path: path.into(), bytes: entry.length }
    }

    /// A message came out wrong. If the cache is whole, the answers were at fault.
    fn blame(&self) -> Error {
        self.cache.verify().err().unwrap_or(ServerError::WrongAnswer(self.cache.user()).into())
    }
}
