//! Filling a cache from whole messages, as a shared broadcast brings them. The user cuts its own
//! packets out, and checks each message against the manifest.

use std::sync::Arc;

use mupir_core::internal::{Bitmap, Keep, cut};

use crate::error::{Error, ServerError};
use crate::user::fill::Fill;
use crate::user::partial::Partial;

/// A pass in progress. All its methods block.
pub(crate) struct Pass {
    fill: Arc<Fill>,
    partial: Arc<Partial>,
    /// The messages after the current one.
    coming: Box<dyn Iterator<Item = Message> + Send>,
    current: Option<Message>,
    /// Over the current message so far.
    hasher: blake3::Hasher,
    /// For each section, the bytes written of the current message.
    written: Vec<u64>,
}

#[derive(Clone, Copy)]
struct Message {
    class: usize,
    number: u32,
}

impl Pass {
    /// Expects the messages of `sent`, class after class, which include all that `fill` needs.
    pub(crate) fn new(
        fill: Arc<Fill>,
        partial: Arc<Partial>,
        sent: Vec<Bitmap>,
    ) -> Result<Self, Error> {
        // The zeros are the padding.
        partial.set_length(0)?;
        partial.set_length(fill.header.packet_bytes())?;
        let sizes = fill.manifest.sizes();
        let classes =
            sent.into_iter().enumerate().filter(move |(class, _)| sizes[*class].message_bytes > 0);
        let mut coming = classes
            .flat_map(|(class, sent)| sent.iter().map(move |number| Message { class, number }));
        Ok(Self {
            current: coming.next(),
            coming: Box::new(coming),
            hasher: blake3::Hasher::new(),
            written: vec![0; fill.sections.len()],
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

    /// Adds what is kept of the old cache, and gives the hash of each section.
    pub(crate) fn finish(self) -> Result<Vec<blake3::Hash>, Error> {
        if self.current.is_some() {
            return Err(ServerError::WrongMessages.into());
        }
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

    /// Writes the user's packets in `piece`, which comes next in `message`.
    fn cut(&mut self, message: Message, piece: &[u8]) -> Result<(), Error> {
        let offset = self.hasher.count();
        let sections = self.fill.sections.iter().zip(&mut self.written);
        for (section, written) in sections.filter(|(section, _)| section.class == message.class) {
            let segment = section.part.segment();
            let within = |position: u64| position.saturating_sub(offset).min(piece.len() as u64);
            let [start, end] = [segment.offset(), segment.offset() + segment.length()].map(within);
            let (member, mut packets) =
                (segment.layout().member(self.fill.header.user), Vec::new());
            cut(
                segment,
                member,
                Keep::Cached,
                offset + start,
                &piece[start as usize..end as usize],
                &mut packets,
            );
            self.partial.write(
                section.start + u64::from(message.number) * section.each() + *written,
                &packets,
            )?;
            *written += packets.len() as u64;
        }
        Ok(())
    }

    fn end_message(&mut self, Message { class, number }: Message) -> Result<(), Error> {
        if self.hasher.finalize() != *self.fill.manifest.classes()[class].message_hash(number) {
            return Err(ServerError::WrongMessages.into());
        }
        self.hasher.reset();
        self.written.fill(0);
        self.current = self.coming.next();
        Ok(())
    }
}
