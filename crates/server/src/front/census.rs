//! Whether some servers make up a whole database, and of which libraries.

use std::collections::BTreeMap;

use bytes::Bytes;
use mupir_core::LibraryId;
use mupir_core::internal::{NotASuccessor, Shard, Succession};
use mupir_wire::Address;
use mupir_wire::internal::Capabilities;

use crate::signature;

/// What a shard has said of itself.
#[derive(Clone)]
pub(super) struct Seen {
    pub(super) address: Address,
    pub(super) shard: Shard,
    pub(super) server_id: Bytes,
    /// The ids of its libraries, the newest first.
    pub(super) libraries: Vec<LibraryId>,
    pub(super) signatures: Vec<(LibraryId, Bytes)>,
    pub(super) most_requests: u32,
    pub(super) capabilities: Capabilities,
}

/// Servers that have every shard between them.
#[derive(Clone)]
pub(super) struct Census {
    /// For each shard in order, its replicas.
    pub(super) replicas: Vec<Vec<Seen>>,
    /// The libraries that every shard has, the newest first. There is at least one.
    pub(super) libraries: Vec<LibraryId>,
}

impl Census {
    /// It fails with a sentence that names the shards at fault.
    pub(super) fn new(seen: &[Seen]) -> Result<Self, String> {
        let count =
            commonest(seen.iter().map(|one| one.shard.count())).ok_or("no shard can be used")?;
        if let Some(Seen { address, shard, .. }) =
            seen.iter().find(|one| one.shard.count() != count)
        {
            return Err(format!(
                "{address} is shard {shard}, of another split than the one into {count}"
            ));
        }
        let of_shard =
            |index: u32| seen.iter().filter(|one| one.shard.index() == index).cloned().collect();
        let replicas: Vec<Vec<Seen>> = (0..count).map(of_shard).collect();
        if let Some(missing) = replicas.iter().position(Vec::is_empty) {
            let doubled = replicas.iter().filter(|replicas| replicas.len() > 1);
            let doubled = doubled.map(|replicas| {
                format!(", and shard {} is at each of {}", replicas[0].shard, addresses(replicas))
            });
            return Err(format!(
                "shard {}/{count} is missing{}",
                missing + 1,
                String::from_iter(doubled)
            ));
        }

        let libraries = common_libraries(&replicas, seen)?;
        Ok(Self { replicas, libraries })
    }

    /// The latest signature that any shard has for `library`, or nothing.
    pub(super) fn signature(&self, library: LibraryId) -> Bytes {
        let all = self.replicas.iter().flatten().flat_map(|one| &one.signatures);
        let offered = all.filter(|(id, _)| *id == library).map(|(_, bytes)| bytes.clone());
        signature::choose(library, offered.collect())
    }
}

/// The libraries that may be served, since every shard has them. The newest comes first.
fn common_libraries(replicas: &[Vec<Seen>], seen: &[Seen]) -> Result<Vec<LibraryId>, String> {
    let lists: Vec<Vec<LibraryId>> = replicas.iter().map(|replicas| ids(replicas)).collect();
    let succession =
        Succession { lists: &lists, needs_every_server: true, ..Succession::default() };
    let mut common: Vec<[u8; 32]> =
        lists[0].iter().filter(|&&id| succession.check(id).is_ok()).map(|id| id.0).collect();
    if common.is_empty() {
        let usual = commonest(ids(seen).iter().map(|id| id.0));
        let odd = match usual.map(|id| succession.check(LibraryId(id))) {
            Some(Err(NotASuccessor::MissingAt(shard))) => &replicas[shard],
            _ => &replicas[0],
        };
        return Err(format!(
            "shard {} at {} holds another library than the rest",
            odd[0].shard,
            addresses(odd)
        ));
    }
    common
        .sort_by_key(|id| (replicas.iter().map(|replicas| age(replicas, id)).sum::<usize>(), *id));
    common.dedup();
    Ok(common.into_iter().map(LibraryId).collect())
}

/// The libraries of all of `servers`.
fn ids(servers: &[Seen]) -> Vec<LibraryId> {
    servers.iter().flat_map(|one| one.libraries.clone()).collect()
}

/// How many libraries come before `id`, at the replica that lists it first.
fn age(replicas: &[Seen], id: &[u8]) -> usize {
    let places =
        replicas.iter().filter_map(|one| one.libraries.iter().position(|other| other.0 == id));
    places.min().unwrap_or(0)
}

/// Of equally common values, the first.
fn commonest<T: Ord + Copy>(values: impl DoubleEndedIterator<Item = T> + Clone) -> Option<T> {
    let mut counts: BTreeMap<T, usize> = BTreeMap::new();
    values.clone().for_each(|value| *counts.entry(value).or_default() += 1);
    values.rev().max_by_key(|value| counts[value])
}

fn addresses(replicas: &[Seen]) -> String {
    Vec::from_iter(replicas.iter().map(|one| one.address.to_string())).join(" and ")
}
