//! Whether some servers make up a whole database, and of which libraries.

use std::collections::BTreeMap;

use bytes::Bytes;
use mupir_core::internal::Shard;
use mupir_wire::Address;

/// What a shard has said of itself.
#[derive(Clone)]
pub(super) struct Seen {
    pub(super) address: Address,
    pub(super) shard: Shard,
    pub(super) server_id: Bytes,
    /// The ids of its libraries, the newest first.
    pub(super) libraries: Vec<Bytes>,
    pub(super) most_requests: u32,
}

/// Servers that have every shard between them.
#[derive(Clone)]
pub(super) struct Census {
    /// For each shard in order, its replicas.
    pub(super) replicas: Vec<Vec<Seen>>,
    /// The libraries that every shard has, the newest first. There is at least one.
    pub(super) libraries: Vec<Bytes>,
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

        let age = |replicas: &[Seen], id: &Bytes| {
            replicas
                .iter()
                .filter_map(|one| one.libraries.iter().position(|other| other == id))
                .min()
        };
        let total_age =
            |id: &Bytes| replicas.iter().map(|replicas| age(replicas, id)).sum::<Option<usize>>();
        let mut libraries: Vec<Bytes> =
            replicas[0].iter().flat_map(|one| one.libraries.clone()).collect();
        libraries.retain(|id| total_age(id).is_some());
        libraries.sort_by_key(|id| (total_age(id), id.clone()));
        libraries.dedup();
        if libraries.is_empty() {
            let usual = commonest(seen.iter().flat_map(|one| &one.libraries));
            let odd = replicas
                .iter()
                .find(|replicas| usual.is_none_or(|id| age(replicas, id).is_none()))
                .unwrap_or(&replicas[0]);
            return Err(format!(
                "shard {} at {} holds another library than the rest",
                odd[0].shard,
                addresses(odd)
            ));
        }
        Ok(Self { replicas, libraries })
    }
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
