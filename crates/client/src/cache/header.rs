//! What a cache was filled for. `docs/formats.md` describes the bytes.

use std::ops::RangeInclusive;

use mupir_core::internal::{Arrays, ClassId, ClassSize, Part, Reader, SitePlan};
use mupir_core::{LibraryId, Manifest, Plan, PlanError};

use crate::error::{CacheError, RequestError};

pub(crate) const MAGIC: &[u8; 8] = b"MUPIRCAC";
const VERSIONS: RangeInclusive<u32> = 1..=3;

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

impl Header {
    /// Reads the start of a cache file, and gives the length of the manifest that follows.
    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<(Self, u64), CacheError> {
        let start = reader.0;
        reader.array().filter(|magic| magic == MAGIC).ok_or(CacheError::Foreign)?;
        let version = reader.u32().unwrap_or(*VERSIONS.start());
        if !VERSIONS.contains(&version) {
            return Err(CacheError::Version(version));
        }
        let mut read = || {
            let library = LibraryId(reader.array()?);
            let user = reader.u32()?;
            let manifest_bytes = reader.u64()?;
            let plans = field(reader)?;
            let memory = field(reader)?;
            let scheme = field(reader)?;
            let is_pinned = version > 1 && reader.array()? == [1];
            let checksum = blake3::hash(&start[..start.len() - reader.0.len()]);
            (checksum == reader.array::<32>()?).then_some(())?;

            let text = |bytes: &[u8]| str::from_utf8(bytes).ok().map(str::to_owned);
            let plans = read_plans(plans, version)?;
            let is_users = plans.iter().all(|plan| user < plan.site().users());
            let memory = text(memory)?;
            let scheme = text(scheme)?;
            let header = Self { library, plans, user, memory, scheme, is_pinned };
            is_users.then_some((header, manifest_bytes))
        };
        read().ok_or(CacheError::Damaged("its header fails its checks"))
    }

    /// All that comes before the manifest. It has version 1 wherever the first release could use
    /// the cache.
    pub(crate) fn to_bytes(&self, manifest: &Manifest) -> Vec<u8> {
        let least = if self.is_pinned { 2 } else { 1 };
        let for_manifest = match manifest.root().format().is_plain() {
            true if manifest.lists_classes() => 2,
            true => 1,
            false => 3,
        };
        let version = self.plans.largest().version().max(for_manifest).max(least);
        let mut plans = Vec::new();
        match version {
            1 => plans = self.plans.largest().to_bytes(),
            _ => self.plans.iter().for_each(|plan| put_field(&mut plans, &plan.to_bytes())),
        }
        let mut bytes = [&MAGIC[..], &version.to_le_bytes(), &self.library.0].concat();
        bytes.extend(self.user.to_le_bytes());
        bytes.extend((manifest.bytes().len() as u64).to_le_bytes());
        for field in [&plans, self.memory.as_bytes(), self.scheme.as_bytes()] {
            put_field(&mut bytes, field);
        }
        bytes.extend((version > 1).then_some(u8::from(self.is_pinned)));
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        bytes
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

    pub(crate) fn class(&self, index: usize) -> ClassId {
        ClassId { library: self.library, index: index as u32 }
    }

    /// Every part of every class, in the order of their packets.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.plans.parts()
    }

    /// Bytes of packets in the cache.
    pub(crate) fn packet_bytes(&self) -> u64 {
        self.plans.iter().map(Plan::cache_bytes).fold(0, u64::saturating_add)
    }
}

/// `user`, counted from 0.
pub(crate) fn user_index(user: u32, plans: &SitePlan) -> Result<u32, RequestError> {
    let users = plans.site().users();
    user.checked_sub(1).filter(|&index| index < users).ok_or(RequestError::User { user, users })
}

fn read_plans(bytes: &[u8], version: u32) -> Option<SitePlan> {
    if version == 1 {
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
