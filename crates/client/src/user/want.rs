//! From names to requests.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use mupir_core::internal::ClassSize;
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
    /// By class.
    pub(crate) demands: Vec<Demand>,
    hides_size: bool,
}

/// The message that one request is for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Demand {
    pub(crate) class: usize,
    pub(crate) message: u32,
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
        let order = self.find(options)?;
        self.order.get_or_init(|| order);
        Ok(())
    }

    /// It blocks, unless [`Self::check`] has run.
    pub(crate) fn order(&self, options: &Options) -> Result<Arc<Order>, Error> {
        let found = self.order.get().filter(|order| order.hides_size == options.hide_size);
        found.cloned().map_or_else(|| self.find(options), Ok)
    }

    fn find(&self, options: &Options) -> Result<Arc<Order>, Error> {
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
        let counts = counts(&entries, self.cache.header.plans.len(), expanded, options.hide_size);
        let demands = demands(&entries, &counts, &self.cache.manifest.sizes())?;

        if let Some(tickets) = self.cache.tickets() {
            let mut classes = demands.chunk_by(|a, b| a.class == b.class);
            classes.try_for_each(|demands| tickets.check(demands[0].class, demands.len()))?;
        }

        let is_single = entries.len() == 1 && !expanded;
        let target = if is_single { self.target.clone() } else { self.target.tree() };
        let mut seen = std::collections::HashSet::new();
        let mut files = Vec::new();
        for entry in entries.into_iter().filter(|entry| seen.insert(entry.name.clone())) {
            let path = target.path(&entry.name);
            output::check(&path, options.overwrite)?;
            files.push((entry, path));
        }
        Ok(Arc::new(Order {
            files,
            requests: counts.iter().sum::<usize>() as u32,
            demands,
            hides_size: options.hide_size,
        }))
    }
}

/// How many requests `entries` make in each size class.
fn counts(entries: &[Entry], classes: usize, expanded: bool, hide_size: bool) -> Vec<usize> {
    let in_class = |class: usize| {
        let count =
            entries.iter().filter(|entry| hide_size || entry.class as usize == class).count();
        if expanded && count > 0 { count.next_power_of_two() } else { count }
    };
    (0..classes).map(in_class).collect()
}

/// How many there are follows from `counts` alone, and never from whether files share a message. A
/// class with more requests than messages is asked for each message once.
fn demands(
    entries: &[Entry],
    counts: &[usize],
    sizes: &[ClassSize],
) -> Result<Vec<Demand>, RequestError> {
    let mut demands = Vec::new();
    for (class, (&count, size)) in counts.iter().zip(sizes).enumerate() {
        let demand = |message: u32| Demand { class, message };
        if count >= size.messages as usize {
            demands.extend((0..size.messages).map(demand));
        } else {
            let wanted = entries.iter().filter(|entry| entry.class as usize == class);
            let with_dummies = wanted.map(|entry| entry.message).chain(std::iter::repeat(0));
            demands.extend(with_dummies.take(count).map(demand));
        }
    }
    match demands.len() as u64 {
        0 => Err(RequestError::NoWants),
        1..=limits::REQUESTS => Ok(demands),
        requests => Err(RequestError::TooMany { requests, limit: limits::REQUESTS }),
    }
}

impl From<&Entry> for Demand {
    fn from(entry: &Entry) -> Self {
        Self { class: entry.class as usize, message: entry.message }
    }
}
