//! Asking a catalog for names as people type them. This happens on the user's machine alone, and all of
//! it blocks.

use futures_util::FutureExt;
use mupir_core::internal::{Catalog, Matches, Named};
use mupir_core::{Child, Entry, ManifestError};

use crate::cache::file::Cache;
use crate::error::{Error, RequestError, ServerError};

/// The files that `get` would fetch for the name, folder or pattern `typed`.
pub fn select(catalog: &Catalog, typed: &str) -> Result<Vec<Entry>, Error> {
    match answer(catalog.matching(typed))? {
        Some(Matches::File(entry)) => Ok(vec![entry]),
        Some(Matches::Expanded(entries)) => Ok(entries),
        None => Err(unknown(catalog, typed)),
    }
}

impl Cache {
    /// The file `typed`. The error for a miss suggests others.
    pub(crate) fn file(&self, typed: &str) -> Result<Entry, Error> {
        let catalog = self.manifest.catalog();
        let found = answer(catalog.file(typed));
        if !matches!(found, Ok(Some(_))) {
            self.check_names()?;
        }
        found?.ok_or_else(|| unknown(catalog, typed))
    }

    /// The files of the name, folder or pattern `typed`. The error for a miss suggests others.
    pub(crate) fn matching(&self, typed: &str) -> Result<Matches, Error> {
        let catalog = self.manifest.catalog();
        let found = answer(catalog.matching(typed));
        if !matches!(found, Ok(Some(Matches::File(_)))) {
            self.check_names()?;
        }
        found?.ok_or_else(|| unknown(catalog, typed))
    }

    /// The file or the folder `typed`, if there is one.
    pub(crate) fn lookup(&self, typed: &str) -> Result<Option<Named>, Error> {
        let found = answer(self.manifest.catalog().lookup(typed));
        if !matches!(found, Ok(Some(Named::File(_)))) {
            self.check_names()?;
        }
        found
    }

    /// As [`Catalog::children`].
    pub(crate) fn children(
        &self,
        folder: &str,
        after: &str,
        most: usize,
    ) -> Result<Vec<Child>, Error> {
        answer(self.manifest.catalog().children(folder, after, most))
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
        Err(error) => ServerError::Manifest(error).into(),
    }
}

fn answer<T>(question: impl Future<Output = Result<T, ManifestError>>) -> Result<T, Error> {
    let answer = question.now_or_never().expect("a catalog that is held whole waits for nothing");
    Ok(answer.map_err(ServerError::Manifest)?)
}
