//! Asking a cache's catalog for names as people type them. A question that needs no page blocks.

use mupir_core::Entry;
use mupir_core::internal::{Catalog, Matches, Named, OnlyHeld, Page, Pages, at_once};

use crate::cache::file::Cache;
use crate::error::{Error, RequestError};

/// Brings no page, and fails as a client does.
pub(crate) struct NoPages;

/// The files that `get` would fetch for the name, folder or pattern `typed`, if the catalog is held whole.
pub fn select(catalog: &Catalog, typed: &str) -> Result<Vec<Entry>, Error> {
    let matches = at_once(catalog.matching(typed, &OnlyHeld))?;
    Ok(matches.ok_or_else(|| unknown(catalog, typed))?.into_entries())
}

impl Pages for NoPages {
    type Error = Error;

    async fn read(&self, page: Page) -> Result<bytes::Bytes, Error> {
        Ok(OnlyHeld.read(page).await?)
    }
}

impl Cache {
    /// The file `typed`. The error for a miss suggests others.
    pub(crate) async fn file(
        &self,
        typed: &str,
        pages: &impl Pages<Error = Error>,
    ) -> Result<Entry, Error> {
        let catalog = self.manifest.catalog();
        let found = catalog.file(typed, pages).await;
        if !matches!(found, Ok(Some(_))) {
            self.check_names()?;
        }
        found?.ok_or_else(|| unknown(catalog, typed))
    }

    /// The files of the name, folder or pattern `typed`. The error for a miss suggests others.
    pub(crate) async fn matching(
        &self,
        typed: &str,
        pages: &impl Pages<Error = Error>,
    ) -> Result<Matches, Error> {
        let catalog = self.manifest.catalog();
        let found = catalog.matching(typed, pages).await;
        if !matches!(found, Ok(Some(Matches::File(_)))) {
            self.check_names()?;
        }
        found?.ok_or_else(|| unknown(catalog, typed))
    }

    /// The file or the folder `typed`, if there is one.
    pub(crate) async fn lookup(
        &self,
        typed: &str,
        pages: &impl Pages<Error = Error>,
    ) -> Result<Option<Named>, Error> {
        let found = self.manifest.catalog().lookup(typed, pages).await;
        if !matches!(found, Ok(Some(Named::File(_)))) {
            self.check_names()?;
        }
        found
    }

    /// An entry has its own check, but a name that is not found may be the work of damage. Only the first
    /// call on a whole cache hashes its manifest.
    fn check_names(&self) -> Result<(), Error> {
        if self.manifest.id() == self.library() { Ok(()) } else { self.verify() }
    }
}

/// The error for a name that `catalog` lacks.
fn unknown(catalog: &Catalog, typed: &str) -> Error {
    match catalog.suggestions(typed) {
        Ok(near) => RequestError::UnknownName { name: typed.into(), near }.into(),
        Err(error) => error.into(),
    }
}
