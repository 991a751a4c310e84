//! A library's names in their order, wherever they are kept. All of a catalog's rules stand on this.

use std::sync::Arc;

use bytes::Bytes;

use crate::library::class_table::ClassTable;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::index::held::Index;
use crate::library::index::page::Page;
use crate::library::index::record::{Record, Value};

/// No name sorts before this, and every title does.
pub(crate) const FIRST_NAME: &str = "\u{1}";

/// Brings the index pages that are not held.
pub trait Pages: Sync {
    /// Why one may not come.
    type Error: From<ManifestError> + Send;

    /// The bytes of `page`, checked against its hash.
    fn read(&self, page: Page) -> impl Future<Output = Result<Bytes, Self::Error>> + Send;
}

/// Brings none, so a question that needs one fails at once.
pub struct OnlyHeld;

#[derive(Clone)]
pub(crate) enum Names {
    /// One for each size class.
    Tables(Arc<[ClassTable]>),
    Index(Index),
}

/// The keys from `start` on that begin with `prefix`.
#[derive(Clone, Copy)]
pub(crate) struct Keys<'a> {
    pub(crate) start: &'a str,
    pub(crate) prefix: &'a str,
}

impl Pages for OnlyHeld {
    type Error = ManifestError;

    async fn read(&self, _: Page) -> Result<Bytes, ManifestError> {
        Err(ManifestError::NotHeld)
    }
}

impl Names {
    /// The first of the records with these `keys`: at `most` so many, and none only if there are none. It reads
    /// one index page, or the next too if they start there.
    pub(crate) async fn scan<P: Pages>(
        &self,
        keys: Keys<'_>,
        most: usize,
        pages: &P,
    ) -> Result<Vec<Record>, P::Error> {
        let index = match self {
            Self::Tables(tables) => return Ok(scan_tables(tables, keys, most)?),
            Self::Index(index) => index,
        };
        let directory = index.directory()?;
        let (start, prefix) = (keys.start.as_bytes(), keys.prefix.as_bytes());
        let mut place = directory.place_of(start);
        loop {
            let mut left = most;
            let is_wanted = |key: &[u8]| {
                let is_wanted = left > 0 && key >= start && key.starts_with(prefix);
                left -= usize::from(is_wanted);
                is_wanted
            };
            let records = index.records(place, &read(index, place, pages).await?, is_wanted)?;
            place += 1;
            let may_go_on =
                directory.index.get(place).is_some_and(|(key, _)| key.starts_with(prefix));
            if !records.is_empty() || !may_go_on {
                return Ok(records);
            }
        }
    }

    /// What exactly `key` stands for. It reads one index page.
    pub(crate) async fn get<P: Pages>(
        &self,
        key: &str,
        pages: &P,
    ) -> Result<Option<Value>, P::Error> {
        let mut records = match self {
            Self::Tables(tables) => scan_tables(tables, Keys { start: key, prefix: key }, 1)?,
            Self::Index(index) => {
                let place = index.directory()?.place_of(key.as_bytes());
                index.records(place, &read(index, place, pages).await?, |other| {
                    other == key.as_bytes()
                })?
            }
        };
        Ok(records.pop().filter(|record| record.key == key).map(|record| record.value))
    }

    /// The files in the order of their names, from the pages that are held.
    pub(crate) fn entries(
        &self,
    ) -> Box<dyn Iterator<Item = Result<Entry, ManifestError>> + Send + Sync + '_> {
        let index = match self {
            Self::Tables(tables) => return Box::new(merged_entries(tables)),
            Self::Index(index) => index,
        };
        let places = match index.directory() {
            Ok(directory) => directory.place_of(FIRST_NAME.as_bytes())..directory.index.len(),
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        Box::new(places.flat_map(|place| match index.held_records(place) {
            Ok(records) => records.into_iter().filter_map(file_of).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }))
    }
}

impl<'a> Keys<'a> {
    /// All names that begin with `prefix`.
    pub(crate) fn names_from(prefix: &'a str) -> Self {
        Self { start: prefix.max(FIRST_NAME), prefix }
    }
}

pub(crate) fn file_of(record: Record) -> Option<Entry> {
    if let Value::File(entry) = record.value { Some(entry) } else { None }
}

async fn read<P: Pages>(index: &Index, place: usize, pages: &P) -> Result<Bytes, P::Error> {
    let (_, page) = index.directory()?.index[place];
    match index.checked(page)? {
        Some(bytes) => Ok(bytes.clone()),
        None => pages.read(page).await,
    }
}

fn scan_tables(
    tables: &[ClassTable],
    keys: Keys<'_>,
    most: usize,
) -> Result<Vec<Record>, ManifestError> {
    let mut records: Vec<Record> = Vec::new();
    for table in tables {
        let first = records.len();
        for index in (table.position(keys.start)?..table.files).take(most) {
            let entry = table.entry(index)?;
            // Names that are out of order could make a scan endless.
            if *entry.name < *keys.start
                || records[first..].last().is_some_and(|last| last.key >= entry.name)
            {
                return Err(ManifestError::Malformed);
            }
            if !entry.name.starts_with(keys.prefix) {
                break;
            }
            records.push(Record { key: entry.name.clone(), value: Value::File(entry) });
        }
    }
    records.sort_by(|a, b| a.key.cmp(&b.key));
    records.truncate(most);
    Ok(records)
}

fn merged_entries(tables: &[ClassTable]) -> impl Iterator<Item = Result<Entry, ManifestError>> {
    let mut classes: Vec<_> = tables.iter().map(|table| table.entries().peekable()).collect();
    std::iter::from_fn(move || {
        let mut first: Option<(&str, usize)> = None;
        for (class, entries) in classes.iter_mut().enumerate() {
            let name = match entries.peek() {
                Some(Ok(entry)) => entry.name.as_str(),
                // An entry that cannot be read has no name, and so comes first.
                Some(Err(_)) => "",
                None => continue,
            };
            if first.is_none_or(|(least, _)| name < least) {
                first = Some((name, class));
            }
        }
        let (_, class) = first?;
        classes[class].next()
    })
}
