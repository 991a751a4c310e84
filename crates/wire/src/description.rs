//! What a database says of itself, with the gaps of earlier releases filled in.

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Shard};
use mupir_core::{LibraryId, limits};

use crate::pb;
use crate::signature::Signature;

/// A database holds only a few libraries. Comparing a long list would cost much.
const MOST_LISTED: usize = 64;

/// Who a database is, and what it holds.
#[derive(Clone)]
pub struct Description {
    /// It is the same for all replicas of one operator.
    pub server_id: Bytes,
    /// The newest first. There is at least one.
    pub libraries: Vec<ListedLibrary>,
    /// Those of its libraries that have one, unchecked. Databases that agree on a library may differ in these.
    pub signatures: Vec<(LibraryId, Bytes)>,
    /// The most requests that it takes in one query.
    pub most_requests: u32,
    /// Which shard it is, if it is one.
    pub shard: Option<Shard>,
}

/// All that a database lists of a library.
#[derive(Clone, PartialEq, Eq)]
pub struct ListedLibrary {
    /// The hash of its manifest.
    pub id: LibraryId,
    /// Its size classes, of which there is at least one.
    pub classes: Vec<ClassSize>,
    /// Whether its names and hashes are in its own messages.
    pub is_indexed: bool,
}

impl Description {
    /// It gives `None` if a library is malformed.
    pub(crate) fn read(sent: pb::Description) -> Option<Self> {
        let mut listed = sent.libraries;
        if listed.is_empty() {
            let only = pb::Class { messages: sent.messages, message_bytes: sent.message_bytes };
            listed.push(pb::Library {
                library_id: sent.library_id,
                classes: vec![only],
                ..Default::default()
            });
        }
        let (mut libraries, mut signatures) = (Vec::new(), Vec::new());
        for mut one in listed.into_iter().take(MOST_LISTED) {
            let signature = std::mem::take(&mut one.signature);
            let library = ListedLibrary::read(one)?;
            let is_first = signatures.iter().all(|(id, _)| *id != library.id);
            if is_first && (1..=Signature::MOST_BYTES).contains(&signature.len()) {
                signatures.push((library.id, signature));
            }
            libraries.push(library);
        }
        Some(Self {
            server_id: sent.server_id,
            libraries,
            signatures,
            most_requests: if sent.max_requests == 0 {
                limits::USERS as u32
            } else {
                sent.max_requests
            },
            shard: sent.shard.and_then(|shard| Shard::new(shard.index, shard.count)),
        })
    }
}

impl ListedLibrary {
    fn read(sent: pb::Library) -> Option<Self> {
        let id = LibraryId(sent.library_id[..].try_into().ok()?);
        let classes: Vec<ClassSize> = sent.classes.into_iter().map(Into::into).collect();
        (1..=limits::CLASSES).contains(&(classes.len() as u64)).then_some(Self {
            id,
            classes,
            is_indexed: sent.indexed,
        })
    }
}
