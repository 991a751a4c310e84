//! The sender's side of a site link.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::exit::reaches;
use super::host::{Host, Interface, SocketError};
use super::path::ListenerPath;
use super::protocol::{Cipher, Geometry, KEY_BYTES, Pacer, Rate};
use super::send_socket::{BroadcastSettings, SendSocket, sending};
use super::subscription::Subscription;
use super::totals::Totals;
use super::transfer::{SharedLink, Transfer, TransferError};
use crate::pb;

/// How many reports may wait for a transfer. Beyond that the control channels wait.
const QUEUED_REPORTS: usize = 64;

/// A rate, which any number of transfers share. Each opens its own socket, so that it follows the host's
/// interfaces through any change. Clones are the same broadcaster.
#[derive(Clone)]
pub struct Broadcaster {
    settings: BroadcastSettings,
    /// The name of the interface that the settings give, for when its address has changed.
    interface_name: Option<Interface>,
    link: Arc<SharedLink>,
}

impl Broadcaster {
    /// Checks the settings, and sends nothing yet. It must be called within a Tokio runtime.
    pub fn open(settings: BroadcastSettings) -> Result<Self, SocketError> {
        let host = Host::read()?;
        host.check(settings.address)?;
        if settings.hops == 0 {
            return Err(SocketError::Hops);
        }
        let exit = settings
            .interface
            .as_ref()
            .map(|wanted| host.named(wanted, settings.address))
            .transpose()?;
        let pacer = Pacer::new(settings.rate, settings.address.is_ipv6(), Instant::now());
        let link = Arc::new(SharedLink { pacer: Mutex::new(pacer), totals: Mutex::default() });
        let broadcaster = Self {
            settings,
            interface_name: exit.map(|exit| Interface::Name(exit.name.clone())),
            link,
        };
        exit.map(|_| broadcaster.socket(&[])).transpose()?;
        Ok(broadcaster)
    }

    /// The rate that was given, or the one found so far.
    pub fn rate(&self) -> Rate {
        self.link.pacer().rate()
    }

    /// What all transfers have sent so far.
    pub fn totals(&self) -> Totals {
        *self.link.totals()
    }

    /// Prepares to send `length` bytes under a fresh key, with a subscription for the listener on each of `paths`.
    pub fn transfer(
        &self,
        length: u64,
        paths: &[ListenerPath],
    ) -> Result<(Transfer, Vec<Subscription>), TransferError> {
        let socket = self.socket(paths)?;
        let datagram_bytes = paths
            .iter()
            .filter_map(|path| path.datagram_bytes)
            .fold(socket.datagram_bytes, usize::min);
        let geometry =
            Geometry::new(length, datagram_bytes).ok_or(TransferError::Length(length))?;
        let key: [u8; KEY_BYTES] = random()?;
        let id = u32::from_be_bytes(random()?);
        let cipher = Cipher::new(id, &key).ok_or(TransferError::Key)?;
        let offer = pb::Offer {
            // An IPv6 scope means nothing on another host.
            address: SocketAddr::new(self.settings.address.ip(), self.settings.address.port())
                .to_string(),
            key: key.to_vec().into(),
            transfer: id,
            ..geometry.to_offer()
        };

        let (reporter, reports) = mpsc::channel(QUEUED_REPORTS);
        let mut outcomes = Vec::new();
        let mut subscriptions = Vec::new();
        for listener in 0..paths.len() {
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
            Transfer { link: self.link.clone(), socket, geometry, cipher, reports, outcomes },
            subscriptions,
        ))
    }

    fn socket(&self, paths: &[ListenerPath]) -> Result<SendSocket, SocketError> {
        let BroadcastSettings { address, hops, .. } = self.settings;
        let host = Host::read()?;
        let exit = match self.settings.interface.as_ref().zip(self.interface_name.as_ref()) {
            Some((wanted, name)) => {
                Some(host.named(wanted, address).or_else(|_| host.named(name, address))?)
            }
            None if matches!(address, SocketAddr::V6(group) if group.scope_id() > 0) => None,
            None => host.towards(paths, address)?.filter(|exit| reaches(exit, address.ip())),
        };
        sending(address, exit, hops.into()).map_err(|error| SocketError::Send(address, error))
    }
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES], TransferError> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| TransferError::Key)?;
    Ok(bytes)
}
