//! What a prefetch has to do, as far as that can be known without a manifest.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mupir_core::internal::{Holding, InUse, NotASuccessor, Succession};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Manifest, PlanError};
use mupir_wire::internal::{Link, Need, blocking};

use crate::cache::file::Cache;
use crate::cache::header::Header;
use crate::cache::tickets::Tickets;
use crate::error::{CacheError, Error, RequestError, ServerError};
use crate::fill::needs::Fill;
use crate::fill::partial::Partial;
use crate::options::Options;

/// Fewer digits of an id would let a database find another library that has them.
const LEAST_ID_DIGITS: usize = 32;

pub(crate) struct Start {
    pub(crate) header: Header,
    /// The cache that is there, unless it has been found damaged.
    pub(crate) old: Option<Cache>,
    is_verified: bool,
    /// For each class, how many tickets to make.
    tickets: Vec<u32>,
    pub(crate) path: PathBuf,
    overwrite: bool,
}

impl Start {
    /// The cache at `path` is to have `header`, and is now `old`.
    pub(crate) async fn new(
        mut header: Header,
        old: Option<Cache>,
        path: &Path,
        options: &Options,
    ) -> Result<Self, Error> {
        header.is_pinned = check_pin(header.library, old.as_ref(), options)?;
        options.check_plan(header.plans.largest(), "site's plan")?;
        if !header.is_sealed() && options.tickets.is_some() {
            return Err(RequestError::NotSealed.into());
        }
        if let Some(old) = old.as_ref().filter(|old| old.header.is_sealed() && !header.is_sealed())
        {
            return Err(old.fault(CacheError::Sealed));
        }
        let new = header.plans.trust();
        if let Some(old) = old.as_ref().filter(|old| !new.covers(old.plan().trust())) {
            return Err(old.fault(CacheError::Lowered {
                had: old.plan().trust().to_string(),
                new: new.to_string(),
            }));
        }
        within("the number of tickets", options.tickets.unwrap_or(0).into(), limits::TICKETS)
            .map_err(PlanError::from)?;

        let path = path.to_owned();
        let Options { overwrite, tickets: wanted, .. } = *options;
        blocking(move || {
            if header.is_sealed() {
                Tickets::new(&path, &header).check_file_system()?;
            }
            let tickets = missing_tickets(&header, &path, wanted);
            let mut earlier =
                old.iter().map(|old| old.header.clone()).chain(Partial::header(&path));
            let header = earlier.find(|other| other.means(&header)).unwrap_or(header);
            Ok(Self { header, old, is_verified: false, tickets, path, overwrite })
        })
        .await
    }

    /// Reads the old cache once, and says whether that was damaged. Nothing is then kept of it.
    pub(crate) async fn drop_damaged(&mut self) -> bool {
        let Some(old) = self.old.clone().filter(|_| !self.is_verified) else { return false };
        self.is_verified = true;
        let is_damaged = blocking(move || old.verify()).await.is_err();
        self.old.take_if(|_| is_damaged).is_some()
    }

    /// The cache, if there is nothing to do for it to have `holding`.
    pub(crate) fn finished(&self, holding: Holding) -> Option<Cache> {
        let has_tickets = self.tickets.iter().all(|&count| count == 0);
        let is_done = |old: &Cache| old.header == self.header && old.manifest.holding() >= holding;
        self.old.clone().filter(|old| is_done(old) && has_tickets)
    }

    /// The manifest, if the old cache has it. Of an indexed library, that is only the root.
    pub(crate) fn known_manifest(&self) -> Option<Manifest> {
        let same = self.old.as_ref().filter(|old| old.header.library == self.header.library);
        match &same?.manifest {
            indexed if indexed.root().is_indexed() => Manifest::open(indexed.bytes().clone()).ok(),
            whole => Some(whole.clone()),
        }
    }

    /// `manifest` is that of `sender`. Unless that can send only some messages, nothing old is kept.
    pub(crate) async fn fill(self, sender: &Link, manifest: Manifest) -> Result<Arc<Fill>, Error> {
        let Self { header, old, tickets, path, overwrite, .. } = self;
        if !header.fits(&manifest) {
            return Err(sender.broke("a manifest that does not fit its description").into());
        }
        let old = old.filter(|_| sender.capabilities.meets(Need::UPDATES));
        Ok(blocking(move || Fill::new(header, manifest, old.as_ref(), tickets, path, overwrite))
            .await
            .into())
    }
}

/// The digits of a library's id, as a caller gave them.
pub fn expected_library(text: &str) -> Result<String, RequestError> {
    let digits = text.trim().to_ascii_lowercase();
    let is_id = (LEAST_ID_DIGITS..=2 * blake3::OUT_LEN).contains(&digits.len())
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_id.then_some(digits).ok_or_else(|| RequestError::LibraryId(text.to_owned()))
}

/// Whether the cache is to be pinned to `found`. The caller's pin replaces that of the `old` cache.
pub(crate) fn check_pin(
    found: LibraryId,
    old: Option<&Cache>,
    options: &Options,
) -> Result<bool, Error> {
    let expected = options.expect_library.as_deref().map(expected_library).transpose()?;
    let is_pinned = old.is_some_and(Cache::is_pinned);
    let succession = Succession {
        current: old.map(|old| InUse { id: old.library(), is_pinned, is_held: false }),
        expected: expected.as_deref(),
        ..Succession::default()
    };
    match (succession.check(found), old) {
        (Ok(()), _) => Ok(is_pinned || expected.is_some()),
        (Err(NotASuccessor::Pinned), Some(old)) => Err(old.fault(CacheError::Pinned(found))),
        // With no server's list to go by, only the caller's pin is left to refuse it.
        (Err(_), _) => {
            Err(ServerError::UnexpectedLibrary { expected: expected.unwrap_or_default(), found }
                .into())
        }
    }
}

fn missing_tickets(header: &Header, cache: &Path, wanted: Option<u32>) -> Vec<u32> {
    let tickets = Tickets::new(cache, header);
    let missing = |class: usize| match (header.is_sealed().then(|| tickets.left(class)), wanted) {
        (Some(left), Some(wanted)) => wanted.saturating_sub(left),
        (Some(0), None) => Options::USUAL_TICKETS,
        _ => 0,
    };
    (0..header.plans.class_count()).map(missing).collect()
}
