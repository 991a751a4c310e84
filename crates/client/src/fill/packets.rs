//! Filling a cache with the user's own packets, which a database cuts out for it.

use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::Trust;
use mupir_rounds::Session;
use mupir_wire::internal::{CHUNK_BYTES, Link, blocking};
use mupir_wire::pb;

use crate::cache::file::Cache;
use crate::error::{Error, ServerError};
use crate::fill::messages;
use crate::fill::needs::{Fill, Section};
use crate::fill::partial::Partial;
use crate::options::Options;

/// One section, as it is put together from fetched packets and kept ones.
struct Assembly {
    fill: Arc<Fill>,
    section: usize,
    partial: Arc<Partial>,
    /// Over all of the section that is written.
    hasher: blake3::Hasher,
    /// Over those of its packets that are not kept ones. These were vouched for when they came.
    of_fetched: blake3::Hasher,
}

/// Who gives the hash that packets must match.
pub(crate) enum Voucher<'a> {
    /// The databases, of which the one of this choice sends the packets.
    Databases(&'a Session, u32),
    /// The coordinator that sends them, which asks its databases.
    Coordinator,
}

/// Fills a cache with no other user.
pub(crate) async fn alone(
    sender: &Link,
    voucher: &Voucher<'_>,
    fill: &Arc<Fill>,
    options: &Options,
) -> Result<Cache, Error> {
    match fill.takes_messages() {
        true => messages::from_server(sender, fill, options).await,
        false => by_packets(sender, voucher, fill, options).await,
    }
}

async fn by_packets(
    sender: &Link,
    voucher: &Voucher<'_>,
    fill: &Arc<Fill>,
    options: &Options,
) -> Result<Cache, Error> {
    let partial = fill.open().await?;
    let is_resumed = partial.length()? > 0;
    let mut hashes = download(sender, voucher, fill, &partial, options).await?;
    if hashes.is_none() && is_resumed {
        // What an earlier prefetch left may be the bad part.
        partial.set_length(0)?;
        hashes = download(sender, voucher, fill, &partial, options).await?;
    }
    let Some(hashes) = hashes else {
        partial.discard();
        if fill.header.plans.site().trust() != Trust::USUAL {
            return Err(sender.broke("packets that the other databases contradict").into());
        }
        return Err(ServerError::WrongPackets.into());
    };
    fill.commit(partial, hashes).await
}

/// The hash of each section, or `None` if one fails its check.
async fn download(
    sender: &Link,
    voucher: &Voucher<'_>,
    fill: &Arc<Fill>,
    partial: &Arc<Partial>,
    options: &Options,
) -> Result<Option<Vec<blake3::Hash>>, Error> {
    let mut hashes = Vec::new();
    for (index, Section { class, part, .. }) in fill.sections.iter().enumerate() {
        if part.cache_bytes() == 0 {
            hashes.push(blake3::hash(&[]));
            continue;
        }
        let needs = &fill.needs[*class];
        let request = pb::PrefetchRequest {
            library_id: fill.header.library.0.to_vec().into(),
            class: *class as u32,
            segment: Some(part.segment().into()),
            member: part.segment().layout().member(fill.header.user),
            messages: needs.selection(),
            ..Default::default()
        };
        let trust = fill.header.plans.site().trust();
        let vouchers = if trust == Trust::USUAL { 0 } else { trust.collude + 1 };
        let of_hash = pb::PrefetchRequest { vouchers, ..request.clone() };
        let vouched = async {
            match voucher {
                _ if needs.count() == 0 => Ok(blake3::hash(&[]).as_bytes().to_vec()),
                Voucher::Databases(session, choice) => {
                    let hash = |link: Link| {
                        let request = of_hash.clone();
                        async move { link.hash(request).await }
                    };
                    session.vouched_hash(*choice, trust, hash).await.map_err(Error::from)
                }
                Voucher::Coordinator => sender.hash(of_hash).await.map_err(Error::from),
            }
        };
        let computed = async {
            let fill = fill.clone();
            let partial = partial.clone();
            let assembly = blocking(move || Assembly::resume(fill, index, partial)).await?;
            assembly.fetch(sender, request, options).await
        };
        let (assembly, vouched) = tokio::try_join!(computed, vouched)?;
        if assembly.of_fetched.finalize() != vouched[..] {
            return Ok(None);
        }
        hashes.push(assembly.hasher.finalize());
    }
    Ok(Some(hashes))
}

impl Assembly {
    /// Goes on from what `partial` has. It blocks.
    fn resume(fill: Arc<Fill>, section: usize, partial: Arc<Partial>) -> Result<Box<Self>, Error> {
        let own = &fill.sections[section];
        let written = partial.length()?.saturating_sub(own.start).min(own.part.cache_bytes());
        let mut assembly = Box::new(Self {
            fill: fill.clone(),
            section,
            partial: partial.clone(),
            hasher: blake3::Hasher::new(),
            of_fetched: blake3::Hasher::new(),
        });
        // No hash will cover the kept packets, so they are taken from the old cache again.
        assembly.append(Bytes::new())?;
        while assembly.hasher.count() < written {
            let done = assembly.hasher.count();
            let length =
                (own.each() - done % own.each()).min(written - done).min(CHUNK_BYTES as u64);
            assembly.append(partial.read(own.start + done, length)?.into())?;
        }
        Ok(assembly)
    }

    async fn fetch(
        mut self: Box<Self>,
        link: &Link,
        request: pb::PrefetchRequest,
        options: &Options,
    ) -> Result<Box<Self>, Error> {
        let fill = self.fill.clone();
        let section = &fill.sections[self.section];
        let needs = &fill.needs[section.class];
        let each = section.each();
        let written = self.hasher.count();
        let earlier =
            needs.iter().take_while(|&message| u64::from(message) < written / each).count();
        let skip = earlier as u64 * each + written % each;
        let mut missing = needs.count() * each - skip;
        if missing == 0 {
            return Ok(self);
        }

        let mut chunks = link.prefetch(pb::PrefetchRequest { skip, ..request }).await?;
        while let Some(data) = chunks.payload().await? {
            missing = missing
                .checked_sub(data.len() as u64)
                .ok_or_else(|| link.broke("too many packets"))?;
            self = blocking(move || self.append(data).map(|()| self)).await?;
            (options.progress)(section.start + self.hasher.count(), fill.header.packet_bytes());
        }
        if missing > 0 {
            return Err(link.broke("too few packets").into());
        }
        Ok(self)
    }

    /// Writes `fetched`, with the kept messages that come before, within and right after it.
    fn append(&mut self, mut fetched: Bytes) -> Result<(), Error> {
        let section = &self.fill.sections[self.section];
        let each = section.each();
        loop {
            let written = self.hasher.count();
            let piece = match section.kept(written / each) {
                Some(kept) => &kept[(written % each) as usize..],
                None if fetched.is_empty() => return Ok(()),
                None => {
                    let end = written + fetched.len() as u64;
                    let next_kept =
                        (written / each..end.div_ceil(each)).find(|&k| section.kept(k).is_some());
                    let length = next_kept.map_or(end, |k| k * each) - written;
                    self.of_fetched.update(&fetched[..length as usize]);
                    &fetched.split_to(length as usize)
                }
            };
            self.partial.write(section.start + written, piece)?;
            self.hasher.update(piece);
        }
    }
}
