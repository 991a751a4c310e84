//! Checking the messages of a library.

use std::collections::{BTreeSet, HashMap};

use blake3::Hash;
use bytes::Bytes;

use crate::library::class_table::ClassTable;
use crate::library::index::held::Index;
use crate::library::index::page::Page;

/// The BLAKE3 hash of each whole message, zeros included.
#[derive(Clone)]
pub struct Hashes(Source);

#[derive(Clone)]
enum Source {
    /// For each class, those of its messages, end to end.
    Listed(Vec<Bytes>),
    Paged(Paged),
}

/// A page has its hash in the directory. Any other message has it in a hash page, or is zeros.
#[derive(Clone)]
struct Paged {
    index: Index,
    /// Hash pages beside those that the index holds, by their messages.
    added: HashMap<u32, Bytes>,
    of_zeros: Hash,
}

impl Hashes {
    pub(crate) fn listed(tables: &[ClassTable]) -> Self {
        Self(Source::Listed(tables.iter().map(|table| table.hashes.clone()).collect()))
    }

    pub(crate) fn paged(index: Index) -> Self {
        let of_zeros = blake3::hash(&vec![0; index.outline().size.message_bytes as usize]);
        Self(Source::Paged(Paged { index, added: HashMap::new(), of_zeros }))
    }

    /// Whether bytes with the hash `found` are known to be that `message` of that `class`.
    pub fn matches(&self, class: u32, message: u32, found: Hash) -> bool {
        self.of(class, message) == Some(found)
    }

    /// The hash of one message, unless that is on a page which is not here. It names the same bytes in any
    /// library.
    pub fn of(&self, class: u32, message: u32) -> Option<Hash> {
        match &self.0 {
            Source::Listed(classes) => {
                classes[class as usize].as_chunks().0.get(message as usize).map(|&hash| hash.into())
            }
            Source::Paged(paged) => paged.of(message),
        }
    }

    /// The hash page that has the hash of `message`, if one does.
    pub fn page_for(&self, message: u32) -> Option<Page> {
        let Source::Paged(paged) = &self.0 else { return None };
        paged.page_for(message).filter(|_| paged.index.page(message).is_none())
    }

    /// Adds the checked `bytes` of a page that [`Self::page_for`] has named.
    pub fn add(&mut self, page: Page, bytes: Bytes) {
        if let Source::Paged(paged) = &mut self.0 {
            paged.added.insert(page.message, bytes);
        }
    }

    /// The message of `class` that is known to have the bytes of that `message` of `old`. In a manifest, the
    /// search starts at `likely` and goes round once. An indexed library never moves a message.
    pub fn find(&self, old: &Self, class: u32, message: u32, likely: u32) -> Option<u32> {
        let hash = old.of(class, message);
        let Source::Listed(classes) = &self.0 else {
            let is_same = match hash.zip(self.of(class, message)) {
                Some((old, new)) => old == new,
                None => {
                    self.page_for(message).is_some_and(|page| old.page_for(message) == Some(page))
                }
            };
            return is_same.then_some(message);
        };
        let hashes = classes[class as usize].as_chunks::<{ blake3::OUT_LEN }>().0;
        let (hash, count) = (hash?, hashes.len() as u32);
        let start = likely.min(count);
        (start..count).chain(0..start).find(|&message| hash == hashes[message as usize])
    }

    /// For each message of `class`, where a class of an `old` library is known to have one with the same hash.
    pub fn places_in(&self, class: u32, old: Option<(&Self, u32)>) -> Vec<Option<u32>> {
        let messages = 0..self.count(class);
        let Some((old, old_class)) = old else { return messages.map(|_| None).collect() };
        if let Some(changed) = self.changed_pages(old) {
            let mut places: Vec<Option<u32>> = messages.map(Some).collect();
            changed.into_iter().for_each(|message| places[message as usize] = None);
            return places;
        }
        let mut places: HashMap<Hash, u32> = HashMap::new();
        for message in 0..old.count(old_class) {
            places.extend(old.of(old_class, message).map(|hash| (hash, message)));
        }
        messages.map(|message| places.get(&self.of(class, message)?).copied()).collect()
    }

    /// The messages of `class` that a class of an `old` library is not known to have, in order.
    pub fn changed(&self, class: u32, old: Option<(&Self, u32)>) -> Vec<u32> {
        if let Some(changed) = old.and_then(|(old, _)| self.changed_pages(old)) {
            return changed;
        }
        let places = self.places_in(class, old);
        (0..).zip(places).filter(|(_, place)| place.is_none()).map(|(message, _)| message).collect()
    }

    /// [`Self::changed`] between two indexed libraries, which reads only the hash pages that differ.
    fn changed_pages(&self, old: &Self) -> Option<Vec<u32>> {
        let (Source::Paged(new), Source::Paged(old)) = (&self.0, &old.0) else { return None };
        let [now, before] = [new.index.directory().ok()?, old.index.directory().ok()?];
        let (count, per_page) = (new.index.outline().size.messages, new.per_page());
        let mut suspects: BTreeSet<u32> = (old.index.outline().size.messages..count).collect();
        for (one, other) in [(now, &old.index), (before, &new.index)] {
            let differing =
                one.pages().iter().filter(|&&page| other.page(page.message) != Some(page));
            suspects.extend(differing.map(|page| page.message));
        }
        for place in 0..now.hashes.len().max(before.hashes.len()) {
            if now.hashes.get(place) != before.hashes.get(place) {
                let first = (place as u32).saturating_mul(per_page);
                suspects.extend(first..count.min(first.saturating_add(per_page)));
            }
        }
        let is_changed = |&message: &u32| {
            message < count && new.of(message).is_none_or(|hash| old.of(message) != Some(hash))
        };
        Some(suspects.into_iter().filter(is_changed).collect())
    }

    fn count(&self, class: u32) -> u32 {
        match &self.0 {
            Source::Listed(classes) => (classes[class as usize].len() / blake3::OUT_LEN) as u32,
            Source::Paged(paged) => paged.index.outline().size.messages,
        }
    }
}

impl Paged {
    fn of(&self, message: u32) -> Option<Hash> {
        if let Some(page) = self.index.page(message) {
            return Some(page.hash.into());
        }
        if self.index.directory().is_err() || message >= self.index.outline().size.messages {
            return None;
        }
        let Some(page) = self.page_for(message) else { return Some(self.of_zeros) };
        let bytes = self.index.held(page.message).or(self.added.get(&page.message))?;
        let hash = bytes.as_chunks().0[(message % self.per_page()) as usize];
        Some(if hash == [0; blake3::OUT_LEN] { self.of_zeros } else { hash.into() })
    }

    fn page_for(&self, message: u32) -> Option<Page> {
        self.index.directory().ok()?.hashes.get((message / self.per_page()) as usize).copied()
    }

    fn per_page(&self) -> u32 {
        self.index.outline().size.message_bytes as u32 / blake3::OUT_LEN as u32
    }
}
