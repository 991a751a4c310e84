//! Whether one library may take the place of another. It goes by their ids, so it is decided before a
//! manifest is fetched.

use crate::library::id::LibraryId;

/// What is known when a library is offered. Whatever is left at its default refuses none.
#[derive(Default)]
pub struct Succession<'a> {
    /// The library in use.
    pub current: Option<InUse>,
    /// How the id must start, in hexadecimal, if the user said so. That lifts an earlier pin.
    pub expected: Option<&'a str>,
    /// What each server lists, the newest first.
    pub lists: &'a [Vec<LibraryId>],
    /// Whether every one of those servers must have the library.
    pub needs_every_server: bool,
}

/// A library that is to be replaced.
#[derive(Clone, Copy)]
pub struct InUse {
    /// Its id.
    pub id: LibraryId,
    /// Whether the user named it by that id.
    pub is_pinned: bool,
    /// Whether enough servers still have it, so that nothing forces a move.
    pub is_held: bool,
}

/// Why a library may not take the place of another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NotASuccessor {
    /// The user expects another id.
    Unexpected,
    /// The user pinned the library in use.
    Pinned,
    /// The server with this place among the lists does not have it.
    MissingAt(usize),
    /// A server lists it as the older one. So one honest server is enough to keep a user from going back.
    Older,
    /// The library in use is still held, and no server lists this one as newer.
    NotKnownNewer,
}

impl Succession<'_> {
    /// Whether `offered` may be used from here on. A library may take its own place.
    pub fn check(&self, offered: LibraryId) -> Result<(), NotASuccessor> {
        if self.expected.is_some_and(|digits| !offered.to_string().starts_with(digits)) {
            return Err(NotASuccessor::Unexpected);
        }
        if self.needs_every_server
            && let Some(server) = self.lists.iter().position(|list| !list.contains(&offered))
        {
            return Err(NotASuccessor::MissingAt(server));
        }
        let Some(current) = self.current.filter(|current| current.id != offered) else {
            return Ok(());
        };
        if current.is_pinned && self.expected.is_none() {
            return Err(NotASuccessor::Pinned);
        }
        if self.is_listed_as_newer(current.id, offered) {
            return Err(NotASuccessor::Older);
        }
        if current.is_held && !self.is_listed_as_newer(offered, current.id) {
            return Err(NotASuccessor::NotKnownNewer);
        }
        Ok(())
    }

    /// Whether some server lists `newer`, and after it `older`.
    fn is_listed_as_newer(&self, newer: LibraryId, older: LibraryId) -> bool {
        self.lists.iter().any(|list| match list.iter().position(|&id| id == newer) {
            Some(place) => list[place + 1..].contains(&older),
            None => false,
        })
    }
}
