//! From names to the files that they stand for.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use mupir_core::Entry;
use mupir_core::internal::{Holding, Matches, Pages, at_once};

use crate::cache::file::Cache;
use crate::cache::names::NoPages;
use crate::cache::output::{self, Target};
use crate::error::{Error, RequestError};
use crate::options::Options;
use crate::retrieve::order::{Order, Rounding, Span};
use crate::retrieve::policy::Policy;

/// What one user asks for. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub struct Want {
    pub(crate) cache: Cache,
    names: Vec<String>,
    /// Whether a name may be a folder or a pattern.
    expand: bool,
    target: Target,
    /// Found once. The time that it takes grows with the files, and no server should see that.
    files: OnceLock<Arc<Files>>,
}

/// The files of a want.
pub(crate) struct Files {
    /// One for each time that a file is named.
    pub(crate) entries: Vec<Entry>,
    /// Each file once, as its place among the entries and where it goes.
    pub(crate) paths: Vec<(usize, PathBuf)>,
    /// Whether a name was a folder or a pattern.
    pub(crate) is_expanded: bool,
    /// The names that no file below the target can have. They are not among the entries.
    pub(crate) unsafe_names: Vec<String>,
}

impl Want {
    /// The user of `cache` wants the file `name`.
    ///
    /// If no file has exactly that name, `./`, backslashes and the composition of accents are
    /// forgiven.
    pub fn new(cache: &Cache, name: &str, target: Target) -> Self {
        Self { expand: false, ..Self::matching(cache, [name], target) }
    }

    /// The user of `cache` wants each of `names`: a file, a folder, or a pattern such as `**/*.h`.
    ///
    /// One name that is a file goes to `target`. Otherwise the target's path is a folder, below
    /// which the files keep their whole names.
    ///
    /// Each file is one request, and rounds on demand show the databases how many there are of each
    /// width. With a folder or a
    /// pattern, that count is rounded up to a power of two.
    pub fn matching(
        cache: &Cache,
        names: impl IntoIterator<Item = impl AsRef<str>>,
        target: Target,
    ) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        Self { cache: cache.clone(), names, expand: true, target, files: OnceLock::new() }
    }

    /// Checks the names, the target and the tickets. Done before [`Databases::connect`](crate::Databases::connect),
    /// it keeps a mistake from showing as a connection with no query. A [`Client`](crate::Client) needs no such step.
    pub fn check(&self, options: &Options) -> Result<(), Error> {
        if self.cache.manifest.holding() < Holding::Index {
            return Ok(());
        }
        let files = at_once(self.find(options, &NoPages))?;
        let rounding = Rounding::new(Policy::OnDemand, files.is_expanded, options);
        Order::new(&self.cache, &files.spans(&self.cache), rounding)?;
        self.files.get_or_init(|| files);
        Ok(())
    }

    /// It may block, unless [`Self::check`] has run.
    pub(crate) async fn files(
        &self,
        options: &Options,
        pages: &impl Pages<Error = Error>,
    ) -> Result<Arc<Files>, Error> {
        match self.files.get() {
            Some(files) => Ok(files.clone()),
            None => self.find(options, pages).await,
        }
    }

    async fn find(
        &self,
        options: &Options,
        pages: &impl Pages<Error = Error>,
    ) -> Result<Arc<Files>, Error> {
        let mut entries: Vec<Entry> = Vec::new();
        let mut is_expanded = false;
        for name in &self.names {
            if !self.expand {
                entries.push(self.cache.file(name, pages).await?);
                continue;
            }
            match self.cache.matching(name, pages).await? {
                Matches::File(entry) => entries.push(entry),
                Matches::Expanded(matches) => {
                    entries.extend(matches);
                    is_expanded = true;
                }
            }
        }

        let is_single = entries.len() == 1 && !is_expanded;
        let target = if is_single { self.target.clone() } else { self.target.tree() };
        let unsafe_entries = entries.extract_if(.., |entry| target.path(&entry.name).is_none());
        let unsafe_names: Vec<String> = unsafe_entries.map(|entry| entry.name).collect();
        if let ([], [name, ..]) = (&entries[..], &unsafe_names[..]) {
            return Err(RequestError::UnsafeName(name.clone()).into());
        }
        let mut seen: HashSet<&str> = HashSet::new();
        let mut paths = Vec::new();
        for (index, entry) in
            entries.iter().enumerate().filter(|(_, entry)| seen.insert(&entry.name))
        {
            let Some(path) = target.path(&entry.name) else { continue };
            output::check(&path, options.overwrite)?;
            paths.push((index, path));
        }
        Ok(Arc::new(Files { entries, paths, is_expanded, unsafe_names }))
    }
}

impl Files {
    /// The messages of each entry.
    pub(crate) fn spans(&self, cache: &Cache) -> Vec<Span> {
        self.entries.iter().map(|entry| Span::of(cache.manifest.root(), entry)).collect()
    }
}
