//! What the instruments need to know of a library.

use mupir_client::{Manifest, Plan, Settings};
use mupir_core::PlanError;
use mupir_core::internal::{ClassSize, Search, SitePlan};

use crate::error::Error;

/// The sizes of a real library, or of one that is only planned for.
#[derive(Clone)]
pub struct Sizes {
    /// The largest comes first.
    pub classes: Vec<ClassSize>,
    /// Whether its messages have a size. If not, only K counts.
    pub is_sized: bool,
    /// The bytes of all its files, which is what a plain mirror downloads.
    pub mirror_bytes: u64,
}

impl Sizes {
    /// Those of a real library.
    pub fn of(manifest: &Manifest) -> Result<Self, Error> {
        let mut mirror_bytes = 0;
        for entry in manifest.entries() {
            mirror_bytes += entry.map_err(|error| Error::Library(error.into()))?.length;
        }
        Ok(Self { classes: manifest.root().sizes().to_vec(), is_sized: true, mirror_bytes })
    }

    /// Those of so many `messages`.
    pub fn made_up(messages: u32, message_bytes: Option<u64>) -> Self {
        let class = ClassSize { messages, message_bytes: message_bytes.unwrap_or(0) };
        Self {
            classes: vec![class],
            is_sized: message_bytes.is_some(),
            mirror_bytes: class.bytes(),
        }
    }

    /// What to ask the planner for its largest class.
    pub fn search(&self, settings: &Settings, databases: u32) -> Result<Search, PlanError> {
        let search = settings.search(databases)?;
        let ClassSize { messages, message_bytes } = self.classes[0];
        Ok(Search {
            site: search.site.with_messages(messages)?,
            message_bytes: self.is_sized.then_some(message_bytes),
            ..search
        })
    }

    /// The plan of each class.
    pub fn plans(&self, settings: &Settings, databases: u32) -> Result<SitePlan, PlanError> {
        let search = self.search(settings, databases)?;
        if self.is_sized {
            return SitePlan::search(&search, &self.classes, &settings.memory);
        }
        Plan::search(&search, &settings.memory).map(SitePlan::from)
    }
}
