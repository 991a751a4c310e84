//! What a cache was filled for. `file.rs` describes the bytes.

use mupir_core::internal::{Arrays, ClassId, ClassSize, Part, Reader, SitePlan};
use mupir_core::{LibraryId, Manifest, Plan, PlanError};

use crate::error::{CacheError, RequestError};

pub(crate) const MAGIC: &[u8; 8] = b"MUPIRCAC";

/// The format of a cache file. A cache has the first that can hold it, so that a release which cannot use it
/// says so.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    /// One plan of the paper's, on whole files in one size class.
    OnePlan = 1,
    /// Any array, a plan for each size class, and a pin.
    Classes = 2,
    /// The same layout, for pieces, compression or the threshold code.
    Pieces = 3,
    /// The same layout for an indexed library, and then amendments.
    Indexed = 4,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Header {
    pub(crate) library: LibraryId,
    pub(crate) plans: SitePlan,
    /// From 0.
    pub(crate) user: u32,
    /// The settings as typed.
    pub(crate) memory: String,
    pub(crate) scheme: String,
    /// Whether the user named this library by its id. No server can then move the cache to another.
    pub(crate) is_pinned: bool,
}

/// A header as it is stored. Its plans are built only once its checksum has matched.
struct Fields<'a> {
    library: LibraryId,
    user: u32,
    manifest_bytes: u64,
    plans: &'a [u8],
    memory: &'a [u8],
    scheme: &'a [u8],
    is_pinned: bool,
}

impl Header {
    /// Reads the start of a cache file, and gives the length of the manifest that follows.
    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<(Self, u64), CacheError> {
        let start = reader.0;
        reader.array().filter(|magic| magic == MAGIC).ok_or(CacheError::Foreign)?;
        let version = match reader.u32() {
            Some(1) | None => Version::OnePlan,
            Some(2) => Version::Classes,
            Some(3) => Version::Pieces,
            Some(4) => Version::Indexed,
            Some(unknown) => return Err(CacheError::Version(unknown)),
        };
        let fields = Self::read_fields(reader, version);
        let checksum = blake3::hash(&start[..start.len() - reader.0.len()]);
        let header = match (fields, reader.array::<32>()) {
            (Some(fields), Some(stored)) if checksum == stored => Self::parse(fields, version),
            _ => None,
        };
        header.ok_or(CacheError::Damaged("its header fails its checks"))
    }

    fn read_fields<'a>(reader: &mut Reader<'a>, version: Version) -> Option<Fields<'a>> {
        Some(Fields {
            library: LibraryId(reader.array()?),
            user: reader.u32()?,
            manifest_bytes: reader.u64()?,
            plans: field(reader)?,
            memory: field(reader)?,
            scheme: field(reader)?,
            is_pinned: version != Version::OnePlan && reader.array()? == [1],
        })
    }

    fn parse(fields: Fields<'_>, version: Version) -> Option<(Self, u64)> {
        let Fields { library, user, manifest_bytes, is_pinned, .. } = fields;
        let plans = read_plans(fields.plans, version)?;
        if plans.iter().any(|plan| user >= plan.site().users()) {
            return None;
        }
        let memory = str::from_utf8(fields.memory).ok()?.to_owned();
        let scheme = str::from_utf8(fields.scheme).ok()?.to_owned();
        Some((Self { library, plans, user, memory, scheme, is_pinned }, manifest_bytes))
    }

    /// All that comes before `manifest` in the file.
    pub(crate) fn to_bytes(&self, manifest: &Manifest) -> Vec<u8> {
        let version = self.version(manifest);
        let mut plans = Vec::new();
        if version == Version::OnePlan {
            plans = self.plans.largest().to_bytes();
        } else {
            self.plans.iter().for_each(|plan| put_field(&mut plans, &plan.to_bytes()));
        }
        let mut bytes = [&MAGIC[..], &(version as u32).to_le_bytes(), &self.library.0].concat();
        bytes.extend(self.user.to_le_bytes());
        bytes.extend((manifest.bytes().len() as u64).to_le_bytes());
        for field in [&plans, self.memory.as_bytes(), self.scheme.as_bytes()] {
            put_field(&mut bytes, field);
        }
        if version != Version::OnePlan {
            bytes.push(self.is_pinned.into());
        }
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        bytes
    }

    fn version(&self, manifest: &Manifest) -> Version {
        if manifest.root().is_indexed() {
            Version::Indexed
        } else if !manifest.root().format().is_plain() || self.plans.largest().needs_threshold() {
            Version::Pieces
        } else if manifest.lists_classes() || self.is_pinned || !self.plans.suits_first_release() {
            Version::Classes
        } else {
            Version::OnePlan
        }
    }

    /// The header for another version of the library. A class that cannot keep its packets is planned on
    /// `arrays`.
    pub(crate) fn carried_to(
        &self,
        library: LibraryId,
        classes: &[ClassSize],
        arrays: Arrays,
    ) -> Result<Self, PlanError> {
        let plans = self.plans.carried_to(classes, self.scheme.parse()?, arrays)?;
        Ok(Self { library, plans, ..self.clone() })
    }

    /// Whether it differs from `other` at most in how the memory was spelled, as in 50% and 1/2.
    pub(crate) fn means(&self, other: &Self) -> bool {
        *self == Self { memory: self.memory.clone(), ..other.clone() }
    }

    pub(crate) fn fits(&self, manifest: &Manifest) -> bool {
        self.plans.sizes() == manifest.root().sizes()
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.plans.is_sealed()
    }

    /// Whether a fill takes whole messages, and not only the user's packets. Tickets and coded caches are
    /// made from them, and a lone database's bytes can be checked only as whole messages.
    pub(crate) fn takes_messages(&self) -> bool {
        self.is_sealed() || self.parts().any(|part| part.segment().layout().is_coded())
    }

    pub(crate) fn class(&self, index: usize) -> ClassId {
        ClassId { library: self.library, index: index as u32 }
    }

    /// Every part of every class, in the order of their packets.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.plans.parts()
    }

    /// Bytes of packets in the cache.
    pub(crate) fn packet_bytes(&self) -> u64 {
        self.plans.cache_bytes()
    }
}

/// `user`, counted from 0.
pub(crate) fn user_index(user: u32, plans: &SitePlan) -> Result<u32, RequestError> {
    let users = plans.site().users();
    user.checked_sub(1).filter(|&index| index < users).ok_or(RequestError::User { user, users })
}

fn read_plans(bytes: &[u8], version: Version) -> Option<SitePlan> {
    if version == Version::OnePlan {
        return Plan::from_bytes(bytes).map(SitePlan::from);
    }
    let mut reader = Reader(bytes);
    let mut plans = Vec::new();
    while !reader.0.is_empty() {
        plans.push(Plan::from_bytes(field(&mut reader)?)?);
    }
    SitePlan::new(plans)
}

fn field<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    reader.u32().and_then(|length| reader.take(length.into()))
}

fn put_field(bytes: &mut Vec<u8>, field: &[u8]) {
    bytes.extend((field.len() as u32).to_le_bytes());
    bytes.extend(field);
}
