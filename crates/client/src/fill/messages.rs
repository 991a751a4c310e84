//! Filling a cache from whole messages, as a shared broadcast or one server brings them. The user
//! checks each against the manifest, cuts its own packets out, and makes its tickets.

use std::sync::Arc;

use mupir_core::internal::{Bitmap, Keep, cut};
use mupir_wire::internal::{Link, blocking};

use crate::cache::file::Cache;
use crate::cache::tickets::Tickets;
use crate::error::{Error, ServerError};
use crate::fill::needs::Fill;
use crate::fill::partial::Partial;
use crate::fill::ticket_builder::TicketBuilder;
use crate::options::Options;

/// A fill from whole messages, in progress. Its methods block, unless they are async.
pub(crate) struct MessageFill {
    fill: Arc<Fill>,
    partial: Arc<Partial>,
    /// The messages after the current one.
    coming: Box<dyn Iterator<Item = Message> + Send>,
    current: Option<Message>,
    /// Over the current message so far.
    hasher: blake3::Hasher,
    /// For each section.
    written: Vec<Written>,
    /// For each class that gets tickets.
    builders: Vec<Option<TicketBuilder>>,
}

/// The bytes of the current message that have gone to the cache, and to the tickets.
#[derive(Clone, Default)]
struct Written {
    cached: u64,
    lacking: usize,
}

#[derive(Clone, Copy)]
struct Message {
    class: usize,
    number: u32,
}

/// Fills a cache from the messages that `link` sends to this user alone.
pub(crate) async fn from_server(
    link: &Link,
    fill: &Arc<Fill>,
    options: &Options,
) -> Result<Cache, Error> {
    let partial = fill.open().await?;
    let mut filling = MessageFill::start(fill, &partial, fill.needs.clone()).await?;
    let mut done = 0;
    let total = fill.message_bytes();
    for (class, (plan, needs)) in fill.header.plans.iter().zip(&fill.needs).enumerate() {
        let mut chunks =
            link.whole_messages(fill.header.class(class), plan.message_bytes(), needs, 0).await?;
        while let Some(data) = chunks.payload().await? {
            done += data.len() as u64;
            filling = blocking(move || filling.take(&data).map(|()| filling))
                .await
                .inspect_err(|_| partial.discard())?;
            (options.progress)(done, total);
        }
    }
    let hashes = blocking(move || filling.finish()).await?;
    fill.commit(partial, hashes).await
}

impl MessageFill {
    /// Expects the messages of `sent`, class after class, which include all that `fill` needs.
    pub(crate) async fn start(
        fill: &Arc<Fill>,
        partial: &Arc<Partial>,
        sent: Vec<Bitmap>,
    ) -> Result<Box<Self>, Error> {
        let fill = fill.clone();
        let partial = partial.clone();
        blocking(move || Self::new(fill, partial, sent).map(Box::new)).await
    }

    fn new(fill: Arc<Fill>, partial: Arc<Partial>, sent: Vec<Bitmap>) -> Result<Self, Error> {
        // The zeros are the padding.
        partial.set_length(0)?;
        partial.set_length(fill.header.packet_bytes())?;
        let builder = |(plan, &count)| {
            (count > 0).then(|| TicketBuilder::new(plan, count, &fill.path)).transpose()
        };
        let builders =
            fill.header.plans.iter().zip(&fill.tickets).map(builder).collect::<Result<_, _>>()?;
        let sizes = fill.manifest.root().sizes().to_vec();
        let classes =
            sent.into_iter().enumerate().filter(move |(class, _)| sizes[*class].message_bytes > 0);
        let mut coming = classes
            .flat_map(|(class, sent)| sent.iter().map(move |number| Message { class, number }));
        Ok(Self {
            current: coming.next(),
            coming: Box::new(coming),
            hasher: blake3::Hasher::new(),
            written: vec![Written::default(); fill.sections.len()],
            builders,
            fill,
            partial,
        })
    }

    /// Takes the next bytes of the messages.
    pub(crate) fn take(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            let message = self.current.ok_or(ServerError::WrongMessages)?;
            let missing =
                self.fill.header.plans[message.class].message_bytes() - self.hasher.count();
            let (piece, rest) = bytes.split_at(missing.min(bytes.len() as u64) as usize);
            self.cut(message, piece)?;
            self.hasher.update(piece);
            if piece.len() as u64 == missing {
                self.end_message(message)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Stores the tickets, adds what is kept of the old cache, and gives the hash of each section.
    pub(crate) fn finish(self) -> Result<Vec<blake3::Hash>, Error> {
        if self.current.is_some() {
            return Err(ServerError::WrongMessages.into());
        }
        let tickets = Tickets::new(&self.fill.path, &self.fill.header);
        for (class, builder) in self.builders.into_iter().enumerate() {
            builder.map_or(Ok(()), |builder| builder.store(&tickets, class))?;
        }
        tickets.tidy()?;

        let mut hashes = Vec::new();
        for section in &self.fill.sections {
            for message in 0..section.part.point().site().messages().into() {
                let Some(kept) = section.kept(message) else { continue };
                self.partial.write(section.start + message * section.each(), kept)?;
            }
            hashes.push(self.partial.hash(section.start, section.part.cache_bytes())?.finalize());
        }
        Ok(hashes)
    }

    /// Puts the user's packets in `piece`, which comes next in `message`, into the cache, and the
    /// others into the tickets.
    fn cut(&mut self, message: Message, piece: &[u8]) -> Result<(), Error> {
        let offset = self.hasher.count();
        let mut key_start = 0;
        let sections = self.fill.sections.iter().zip(&mut self.written);
        for (section, written) in sections.filter(|(section, _)| section.class == message.class) {
            let segment = section.part.segment();
            let layout = section.part.segment().layout();
            let within = |position: u64| position.saturating_sub(offset).min(piece.len() as u64);
            let [start, end] = [segment.offset(), segment.offset() + segment.length()].map(within);
            let packets = |keep: Keep| {
                let member = layout.member(self.fill.header.user);
                let mut packets = Vec::new();
                cut(
                    segment,
                    member,
                    keep,
                    offset + start,
                    &piece[start as usize..end as usize],
                    &mut packets,
                );
                packets
            };

            let cached = packets(Keep::Cached);
            let place = section.start + written.cached;
            match layout.is_coded() {
                true => self.partial.add(place, &cached)?,
                false => self
                    .partial
                    .write(place + u64::from(message.number) * section.each(), &cached)?,
            }
            written.cached += cached.len() as u64;

            match self.builders[message.class].as_mut() {
                Some(builder) if section.part.key_bytes() > 0 => {
                    let lacking = packets(Keep::Lacking);
                    builder.take(message.number, key_start + written.lacking, &lacking);
                    written.lacking += lacking.len();
                }
                Some(builder)
                    if self.fill.header.plans[message.class].relays_all(&section.part) =>
                {
                    builder.take_whole(&piece[start as usize..end as usize]);
                }
                _ => {}
            }
            key_start += section.part.key_bytes() as usize;
        }
        Ok(())
    }

    fn end_message(&mut self, Message { class, number }: Message) -> Result<(), Error> {
        if !self.fill.manifest.hashes().matches(class as u32, number, self.hasher.finalize()) {
            return Err(ServerError::WrongMessages.into());
        }
        self.builders[class].iter_mut().for_each(TicketBuilder::end_message);
        self.hasher.reset();
        self.written.fill(Written::default());
        self.current = self.coming.next();
        Ok(())
    }
}
