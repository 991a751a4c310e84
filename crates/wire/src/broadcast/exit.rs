//! Choosing the interface that a transfer leaves by.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use if_addrs::IfAddr;

use super::host::{Host, Interface, SocketError};
use super::path::ListenerPath;

/// An interface, with one of its addresses.
pub(super) type Exit = if_addrs::Interface;

impl Host {
    /// The `wanted` interface, with an address that can send to `target`.
    pub(super) fn named(
        &self,
        wanted: &Interface,
        target: SocketAddr,
    ) -> Result<&Exit, SocketError> {
        let found = match wanted {
            Interface::Name(name) => self.0.iter().find(|entry| entry.name == *name),
            Interface::Ip(ip) => the_one(self.having((*ip, 0).into()).collect(), *ip)?,
        };
        found
            .and_then(|found| self.sending_to(target, found))
            .ok_or_else(|| SocketError::Interface(wanted.clone()))
    }

    /// The interface that most of `paths` came in by. Loopback counts only if all did.
    pub(super) fn towards(
        &self,
        paths: &[ListenerPath],
        target: SocketAddr,
    ) -> Result<Option<&Exit>, SocketError> {
        let mut exits: Vec<&Exit> = Vec::new();
        for (local, peer) in paths.iter().filter_map(|path| path.ends) {
            let mut candidates: Vec<&Exit> = self.having(local).collect();
            if candidates.iter().any(|entry| is_on_link(entry, peer.ip())) {
                candidates.retain(|entry| is_on_link(entry, peer.ip()));
            }
            exits.extend(the_one(candidates, local.ip())?);
        }
        exits.sort_by_key(|exit| exit.index);
        let commonest = exits
            .chunk_by(|a, b| a.index == b.index)
            .max_by_key(|same| (!same[0].is_loopback(), same.len()));
        Ok(commonest.and_then(|same| self.sending_to(target, same[0])))
    }

    /// `entry` or another address of its interface, whichever is of the family of `target`.
    fn sending_to<'a>(&'a self, target: SocketAddr, entry: &'a Exit) -> Option<&'a Exit> {
        let siblings = self.0.iter().filter(|other| other.index == entry.index);
        [entry].into_iter().chain(siblings).find(|one| one.ip().is_ipv4() == target.is_ipv4())
    }
}

/// Whether datagrams for `target` can leave by `exit`. A subnet's broadcast address has its own interface.
pub(super) fn reaches(exit: &Exit, target: IpAddr) -> bool {
    target.is_multicast() || target == Ipv4Addr::BROADCAST || is_on_link(exit, target)
}

/// Fails if the `candidates`, which all have `ip`, are several interfaces.
fn the_one(candidates: Vec<&Exit>, ip: IpAddr) -> Result<Option<&Exit>, SocketError> {
    match candidates.iter().all(|entry| entry.index == candidates[0].index) {
        true => Ok(candidates.first().copied()),
        false => Err(SocketError::Ambiguous(ip)),
    }
}

fn is_on_link(entry: &Exit, peer: IpAddr) -> bool {
    match (&entry.addr, peer.to_canonical()) {
        (IfAddr::V4(own), IpAddr::V4(peer)) => own.ip & own.netmask == peer & own.netmask,
        (IfAddr::V6(own), IpAddr::V6(peer)) => own.ip & own.netmask == peer & own.netmask,
        _ => false,
    }
}
