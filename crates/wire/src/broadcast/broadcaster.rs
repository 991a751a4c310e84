//! The sender's side of a site link.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::protocol::{Cipher, Geometry, KEY_BYTES, Pacer, Rate};
use super::send_socket::{BroadcastSettings, sending};
use super::socket::SocketError;
use super::subscription::Subscription;
use super::totals::Totals;
use super::transfer::{SharedSocket, Transfer, TransferError};
use crate::pb;

/// How many reports may wait for a transfer. Beyond that the control channels wait.
const QUEUED_REPORTS: usize = 64;

/// A socket and a rate, which any number of transfers share. Clones are the same broadcaster.
#[derive(Clone)]
pub struct Broadcaster {
    address: SocketAddr,
    link: Arc<SharedSocket>,
}

impl Broadcaster {
    /// Opens the socket, and sends nothing yet. It must be called within a Tokio runtime.
    pub fn open(settings: BroadcastSettings) -> Result<Self, SocketError> {
        let socket = sending(&settings)?;
        let pacer = Pacer::new(settings.rate, settings.address.is_ipv6(), Instant::now());
        let link = SharedSocket { socket, pacer: Mutex::new(pacer), totals: Mutex::default() };
        // An IPv6 scope means nothing on another host.
        let address = SocketAddr::new(settings.address.ip(), settings.address.port());
        Ok(Self { address, link: Arc::new(link) })
    }

    /// The rate that was given, or the one found so far.
    pub fn rate(&self) -> Rate {
        self.link.pacer().rate()
    }

    /// What all transfers have sent so far.
    pub fn totals(&self) -> Totals {
        *self.link.totals()
    }

    /// Prepares to send `length` bytes under a fresh key, with one subscription for each listener.
    pub fn transfer(
        &self,
        length: u64,
        listeners: usize,
    ) -> Result<(Transfer, Vec<Subscription>), TransferError> {
        let geometry = Geometry::new(length).ok_or(TransferError::Length(length))?;
        let key: [u8; KEY_BYTES] = random()?;
        let id = u32::from_be_bytes(random()?);
        let cipher = Cipher::new(id, &key).ok_or(TransferError::Key)?;
        let offer = pb::Offer {
            address: self.address.to_string(),
            key: key.to_vec().into(),
            transfer: id,
            ..geometry.to_offer()
        };

        let (reporter, reports) = mpsc::channel(QUEUED_REPORTS);
        let mut outcomes = Vec::new();
        let mut subscriptions = Vec::new();
        for listener in 0..listeners {
            let (announce, outcome) = oneshot::channel();
            outcomes.push(Some(announce));
            subscriptions.push(Subscription {
                listener,
                offer: offer.clone(),
                reports: reporter.clone(),
                outcome,
            });
        }
        Ok((
            Transfer { link: self.link.clone(), geometry, cipher, reports, outcomes },
            subscriptions,
        ))
    }
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES], TransferError> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| TransferError::Key)?;
    Ok(bytes)
}
