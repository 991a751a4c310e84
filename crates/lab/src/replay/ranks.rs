//! Which file has which rank of popularity, without holding a library's index.
//!
//! The names of the popular list come first. The other ranks go to files that are picked at random.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bytes::Bytes;
use mupir_client::{Client, Error as ClientError, Manifest};
use mupir_core::ManifestError;
use mupir_core::internal::{Holding, Index, Page, Pages, Value};
use mupir_pack::popular::Name;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::error::Error;

/// Files are picked from an index page for each that is wanted, and from at least so many pages.
const FEWEST_PAGES: usize = 256;
const PAGES_AT_ONCE: usize = 256;

/// A library whose index pages are fetched openly, as they are needed.
pub(super) struct OpenLibrary<'a> {
    pub(super) client: &'a Client,
    pub(super) manifest: &'a Manifest,
}

/// An even sample of the names that it has been shown, apart from the `listed` ones.
struct Sample<'a> {
    listed: HashSet<&'a str>,
    most: usize,
    seen: usize,
    names: Vec<String>,
}

impl OpenLibrary<'_> {
    /// The name of the file for each of `ranks`, which count from 0.
    pub(super) async fn names(
        &self,
        ranks: BTreeSet<usize>,
        popular: &[Name],
        generator: &mut StdRng,
    ) -> Result<BTreeMap<usize, String>, Error> {
        let mut names = BTreeMap::new();
        let mut unlisted = Vec::new();
        for rank in ranks {
            match self.name_in_library(popular.get(rank)).await? {
                Some(name) => _ = names.insert(rank, name),
                None => unlisted.push(rank),
            }
        }
        let listed = popular.iter().flat_map(|name| &name.spellings).map(String::as_str).collect();
        let mut others = self.pick(listed, unlisted.len(), generator).await?;
        if others.is_empty() {
            // A list may name every file, and some that the library lacks.
            others = self.pick(HashSet::new(), unlisted.len(), generator).await?;
        }
        if others.is_empty() && !unlisted.is_empty() {
            let text =
                "this library's files are too few among its redirects to pick from; give a log";
            return Err(Error::Case(text.to_owned()));
        }
        names.extend(unlisted.into_iter().zip(others.iter().cloned().cycle()));
        Ok(names)
    }

    async fn name_in_library(&self, name: Option<&Name>) -> Result<Option<String>, ClientError> {
        for spelling in name.into_iter().flat_map(|name| &name.spellings) {
            if let Some(entry) = self.manifest.catalog().file(spelling, self).await? {
                return Ok(Some(entry.name));
            }
        }
        Ok(None)
    }

    /// At `most` so many files that are not `listed`, in a random order. Each file has the same chance.
    async fn pick(
        &self,
        listed: HashSet<&str>,
        most: usize,
        generator: &mut StdRng,
    ) -> Result<Vec<String>, ClientError> {
        let mut sample = Sample { listed, most, seen: 0, names: Vec::new() };
        let Some(index) = self.manifest.index() else {
            for entry in self.manifest.entries() {
                sample.add(entry?.name, generator);
            }
            return Ok(sample.shuffled(generator));
        };
        let mut places = places_of_names(index)?;
        places.shuffle(generator);
        places.truncate(most.max(FEWEST_PAGES));
        for some in places.chunks(PAGES_AT_ONCE) {
            for name in self.files_on(index, some).await? {
                sample.add(name, generator);
            }
        }
        Ok(sample.shuffled(generator))
    }

    /// The names of the files on the index pages at `places`.
    async fn files_on(&self, index: &Index, places: &[usize]) -> Result<Vec<String>, ClientError> {
        let directory = index.directory()?;
        let pages = places.iter().map(|&place| directory.index[place].1).collect();
        let mut fetched = self.client.pages_in_the_open(self.manifest, pages).await?;
        let manifest = self.manifest.hold(Holding::Index, |page| fetched.remove(&page.message))?;
        let index = manifest.index().ok_or(ManifestError::NotHeld)?;
        let mut names = Vec::new();
        for &place in places {
            for record in index.held_records(place)? {
                if let Value::File(entry) = record.value {
                    names.push(entry.name);
                }
            }
        }
        Ok(names)
    }
}

impl Pages for OpenLibrary<'_> {
    type Error = ClientError;

    async fn read(&self, page: Page) -> Result<Bytes, ClientError> {
        let mut fetched = self.client.pages_in_the_open(self.manifest, vec![page]).await?;
        Ok(fetched.remove(&page.message).ok_or(ManifestError::NotHeld)?)
    }
}

impl Sample<'_> {
    fn add(&mut self, name: String, generator: &mut StdRng) {
        if self.listed.contains(&*name) {
            return;
        }
        self.seen += 1;
        if self.names.len() < self.most {
            self.names.push(name);
        } else if let Some(kept) = self.names.get_mut(generator.random_range(0..self.seen)) {
            *kept = name;
        }
    }

    fn shuffled(mut self, generator: &mut StdRng) -> Vec<String> {
        self.names.shuffle(generator);
        self.names
    }
}

/// The places of the index pages that may have names. Titles start with a NUL, and so come before them.
fn places_of_names(index: &Index) -> Result<Vec<usize>, ManifestError> {
    let pages = &index.directory()?.index;
    let of_titles = pages.partition_point(|(key, _)| key.first().is_none_or(|&byte| byte == 0));
    Ok((of_titles.saturating_sub(1)..pages.len()).collect())
}
