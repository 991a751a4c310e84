//! From names to requests.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use mupir_core::{Entry, limits};

use crate::error::{Error, RequestError};
use crate::options::Options;
use crate::user::cache::Cache;
use crate::user::names::Found;
use crate::user::output::{self, Target};

/// What one user asks for. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub struct Want {
    pub(crate) cache: Cache,
    names: Vec<String>,
    /// Whether a name may be a folder or a pattern.
    expand: bool,
    target: Target,
    /// Found once. The time that it takes grows with the files, and no server should see that.
    order: OnceLock<Arc<Order>>,
}

/// The files of a want, and the requests that fetch them.
pub(crate) struct Order {
    /// Each once, with where it goes.
    pub(crate) files: Vec<(Entry, PathBuf)>,
    /// How many requests the names make.
    pub(crate) requests: u32,
    /// The message of each request.
    pub(crate) demands: Vec<u32>,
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
    /// Each file is one request, and the databases can learn how many there are. With a folder or a
    /// pattern, that count is rounded up to a power of two.
    pub fn matching(
        cache: &Cache,
        names: impl IntoIterator<Item = impl AsRef<str>>,
        target: Target,
    ) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        Self { cache: cache.clone(), names, expand: true, target, order: OnceLock::new() }
    }

    /// Checks the names and the target. Done before connecting, it keeps a mistake from showing as
    /// a connection with no query.
    pub fn check(&self, options: &Options) -> Result<(), Error> {
        let order = self.find(options.overwrite)?;
        self.order.get_or_init(|| order);
        Ok(())
    }

    /// It blocks, unless [`Self::check`] has run.
    pub(crate) fn order(&self, overwrite: bool) -> Result<Arc<Order>, Error> {
        self.order.get().cloned().map_or_else(|| self.find(overwrite), Ok)
    }

    fn find(&self, overwrite: bool) -> Result<Arc<Order>, Error> {
        let (mut entries, mut expanded): (Vec<Entry>, bool) = (Vec::new(), false);
        for name in &self.names {
            match self.cache.find(name, self.expand)? {
                Found::File(entry) => entries.push(entry),
                Found::Matches(matches) => {
                    entries.extend(matches);
                    expanded = true;
                }
                Found::Near(near) => {
                    return Err(RequestError::UnknownName { name: name.clone(), near }.into());
                }
            }
        }
        let requests = if expanded { entries.len().next_power_of_two() } else { entries.len() };
        let demands = demands(&entries, requests, self.cache.manifest.messages())?;

        let is_single = entries.len() == 1 && !expanded;
        let target = if is_single { self.target.clone() } else { self.target.tree() };
        let mut seen = std::collections::HashSet::new();
        let mut files = Vec::new();
        for entry in entries.into_iter().filter(|entry| seen.insert(entry.name.clone())) {
            let path = target.path(&entry.name);
            output::check(&path, overwrite)?;
            files.push((entry, path));
        }
        Ok(Arc::new(Order { files, requests: requests as u32, demands }))
    }
}

/// How many there are follows from the counts alone, and never from whether files share a message.
fn demands(entries: &[Entry], requests: usize, messages: u32) -> Result<Vec<u32>, RequestError> {
    if requests == 0 {
        return Err(RequestError::NoWants);
    }
    if requests.min(messages as usize) as u64 > limits::REQUESTS {
        return Err(RequestError::TooMany { requests: requests as u64, limit: limits::REQUESTS });
    }
    if requests >= messages as usize {
        return Ok((0..messages).collect());
    }
    Ok(entries.iter().cycle().take(requests).map(|entry| entry.message).collect())
}
