//! What the instruments need to know of a library.

use mupir_client::{Manifest, Plan, Settings};
use mupir_core::internal::{ClassSize, Search, SitePlan};
use mupir_core::{PlanError, Queries};

use crate::error::Error;

/// The sizes of a real library, or of one that is only planned for.
#[derive(Debug, Clone)]
pub struct Sizes {
    /// The largest comes first.
    pub classes: Vec<ClassSize>,
    /// Whether its messages have a size. If not, only K counts.
    pub is_sized: bool,
    /// Whether its table of contents is in its own messages.
    pub is_indexed: bool,
    /// The bytes of all its files, which is what a plain mirror downloads.
    pub mirror_bytes: u64,
}

impl Sizes {
    /// Those of a real library.
    pub fn of(manifest: &Manifest) -> Result<Self, Error> {
        let classes = manifest.root().sizes().to_vec();
        if let Some(outline) = manifest.root().outline() {
            return Ok(Self {
                classes,
                is_sized: true,
                is_indexed: true,
                mirror_bytes: outline.file_bytes,
            });
        }
        let mut mirror_bytes = 0;
        for entry in manifest.entries() {
            mirror_bytes += entry.map_err(|error| Error::Library(error.into()))?.length;
        }
        Ok(Self { classes, is_sized: true, is_indexed: false, mirror_bytes })
    }

    /// Those of so many `messages`.
    pub fn made_up(messages: u32, message_bytes: Option<u64>) -> Self {
        let class = ClassSize { messages, message_bytes: message_bytes.unwrap_or(0) };
        Self {
            classes: vec![class],
            is_sized: message_bytes.is_some(),
            is_indexed: false,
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

    /// How its queries go under `plans`. Keys that are `asked` for must serve.
    pub fn queries(&self, plans: &SitePlan, asked: Option<Queries>) -> Result<Queries, PlanError> {
        let queries = asked.unwrap_or(Queries::usual(self.is_indexed));
        match plans.iter().try_for_each(|plan| plan.check_queries(queries)) {
            Ok(()) => Ok(queries),
            Err(_) if asked.is_none() => Ok(Queries::Bits),
            Err(error) => Err(error),
        }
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
