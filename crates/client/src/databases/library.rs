//! What a database says that it holds.

use mupir_core::internal::ClassSize;
use mupir_core::{LibraryId, limits};
use mupir_wire::pb;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Library {
    pub(crate) id: LibraryId,
    /// At least one.
    pub(crate) classes: Vec<ClassSize>,
}

impl Library {
    /// All in `description`, the newest first, or `None` if it is malformed.
    pub(crate) fn all(description: &pb::Description) -> Option<Vec<Self>> {
        let pb::Description { library_id, messages, message_bytes, libraries, .. } = description;
        if libraries.is_empty() {
            let only = pb::Class { messages: *messages, message_bytes: *message_bytes };
            return Some(vec![Self::new(library_id, &[only])?]);
        }
        libraries.iter().map(|library| Self::new(&library.library_id, &library.classes)).collect()
    }

    /// Those of `first` that every list in `others` has too. One that is newer at more databases
    /// comes earlier.
    pub(crate) fn common(first: &[Self], others: &[&[Self]]) -> Vec<Self> {
        let age = |(age, library): (usize, &Self)| {
            let ages = others.iter().map(|other| other.iter().position(|theirs| theirs == library));
            Some((age + ages.sum::<Option<usize>>()?, library.clone()))
        };
        let mut common: Vec<(usize, Self)> = first.iter().enumerate().filter_map(age).collect();
        common.sort_by_key(|(age, _)| *age);
        common.into_iter().map(|(_, library)| library).collect()
    }

    fn new(id: &[u8], classes: &[pb::Class]) -> Option<Self> {
        let id = LibraryId(id.try_into().ok()?);
        let classes: Vec<ClassSize> = classes.iter().map(|&class| class.into()).collect();
        (1..=limits::CLASSES).contains(&(classes.len() as u64)).then_some(Self { id, classes })
    }
}
