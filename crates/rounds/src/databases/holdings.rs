//! What the databases say that they hold, and which library a cache may move to.

use std::cmp::Reverse;

use mupir_core::internal::{InUse, Succession};
use mupir_core::{LibraryId, Queries};
use mupir_wire::internal::ListedLibrary;

/// The libraries of all the databases.
#[derive(Clone)]
pub struct Holdings {
    /// What each database lists, the newest first.
    lists: Vec<Vec<ListedLibrary>>,
    /// Those that enough of them hold. One that is newer at more databases comes earlier. There is at least one.
    common: Vec<ListedLibrary>,
}

impl Holdings {
    /// `None` if no library is in `needed` of the `lists`.
    pub(crate) fn new(lists: Vec<Vec<ListedLibrary>>, needed: usize) -> Option<Self> {
        let places = |library: &ListedLibrary| -> Vec<usize> {
            lists.iter().filter_map(|list| list.iter().position(|other| other == library)).collect()
        };
        let mut common: Vec<ListedLibrary> = Vec::new();
        for library in lists.iter().flatten() {
            if places(library).len() >= needed && !common.contains(library) {
                common.push(library.clone());
            }
        }
        // A library that some still lack would use up the spare databases.
        common.sort_by_cached_key(|library| {
            (Reverse(places(library).len()), places(library).iter().sum::<usize>())
        });
        (!common.is_empty()).then_some(Self { lists, common })
    }

    /// The library that a new cache is filled from.
    pub fn newest(&self) -> &ListedLibrary {
        &self.common[0]
    }

    /// The library with `id`, if enough of them hold it.
    pub fn held(&self, id: &[u8]) -> Option<&ListedLibrary> {
        self.common.iter().find(|library| library.id.0 == id)
    }

    /// How queries to `library` carry their selectors: as they were `chosen`, or else as its format has it.
    pub fn queries(&self, library: LibraryId, chosen: Option<Queries>) -> Queries {
        let is_indexed = self.held(&library.0).is_some_and(|held| held.is_indexed);
        chosen.unwrap_or(Queries::usual(is_indexed))
    }

    /// All that enough of them hold.
    pub fn libraries(&self) -> &[ListedLibrary] {
        &self.common
    }

    /// The library that a cache of `current` should have: the newest that may take its place.
    pub fn after(&self, current: &[u8]) -> Option<&ListedLibrary> {
        self.common.iter().find(|library| self.may_replace(library.id, current))
    }

    /// Whether `library` is held, and is known to be newer than `other`.
    pub fn is_ahead(&self, library: &[u8], other: LibraryId) -> bool {
        self.held(library)
            .is_some_and(|held| held.id != other && self.may_replace(held.id, &other.0))
    }

    /// How many of the databases hold `library`.
    pub(crate) fn holders(&self, library: &ListedLibrary) -> usize {
        self.lists.iter().filter(|list| list.contains(library)).count()
    }

    /// Whether a refresh would move a cache of `current` to another library.
    pub fn outdates(&self, current: LibraryId) -> bool {
        self.after(&current.0).is_some_and(|library| library.id != current)
    }

    fn may_replace(&self, offered: LibraryId, current: &[u8]) -> bool {
        let is_held = self.held(current).is_some();
        let current = current.try_into().ok().map(|id| InUse {
            id: LibraryId(id),
            is_pinned: false,
            is_held,
        });
        let lists: Vec<Vec<LibraryId>> =
            self.lists.iter().map(|list| list.iter().map(|library| library.id).collect()).collect();
        Succession { current, lists: &lists, ..Succession::default() }.check(offered).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn databases_that_missed_an_update_cannot_move_a_cache_back_while_enough_hold_its_library() {
        let list = |ids: &[u8]| {
            Vec::from_iter(ids.iter().map(|&id| ListedLibrary {
                id: LibraryId([id; 32]),
                classes: vec![],
                is_indexed: false,
            }))
        };
        let after = |lists: [&[u8]; 4], current| {
            Holdings::new(lists.map(list).into(), 2).unwrap().after(&[current; 32]).unwrap().id.0[0]
        };
        assert_eq!(after([&[1], &[1], &[2], &[2]], 2), 2);
        assert_eq!(after([&[1], &[2, 1], &[2], &[2]], 1), 2);
        assert_eq!(after([&[1], &[2], &[2], &[2]], 1), 2);
    }
}
