//! Finding files by their names as people type them. This happens on the user's machine alone.

use mupir_core::internal::Pattern;
use mupir_core::{Entry, Manifest, ManifestError};
use unicode_normalization::UnicodeNormalization;

use crate::error::{Error, RequestError, ServerError};

/// How alike two names must be, from 0 to 1, for one to be suggested.
const NEAR: f64 = 0.6;
/// A name that is alike only without its folders counts for this much less.
const LAST_PART_WEIGHT: f64 = 0.9;
/// A name that starts with what was typed is at least this alike.
const PREFIX_LIKENESS: f64 = 0.7;
const SUGGESTIONS: usize = 3;
/// Names are compared by their last characters only, which bounds the cost of a miss.
const COMPARED_CHARS: usize = 48;

/// What a typed name stands for.
pub(crate) enum Found {
    File(Entry),
    /// The files in a folder, or those that a pattern matches. There is at least one.
    Matches(Vec<Entry>),
    /// Nothing, but these are near it.
    Near(Vec<String>),
}

/// The files that `get` would fetch for the name, folder or pattern `typed`.
pub fn select(manifest: &Manifest, typed: &str) -> Result<Vec<Entry>, Error> {
    match find(manifest, typed, true).map_err(ServerError::Manifest)? {
        Found::File(entry) => Ok(vec![entry]),
        Found::Matches(entries) => Ok(entries),
        Found::Near(near) => Err(RequestError::UnknownName { name: typed.into(), near }.into()),
    }
}

/// A file with exactly that name wins, and then a folder, whatever characters it has. Folders and patterns count only with `expand`.
pub(crate) fn find(manifest: &Manifest, typed: &str, expand: bool) -> Result<Found, ManifestError> {
    let pattern = Pattern::new(&typed.nfc().collect::<String>());
    let tidy = Pattern::new(typed);
    let composed = pattern.text();
    for name in [typed, tidy.text(), composed, &composed.nfd().collect::<String>()] {
        if let Some(entry) = manifest.find(name)? {
            return Ok(Found::File(entry));
        }
    }

    let literal: String = typed.trim_end_matches('/').nfc().collect();
    let mut in_folder: Vec<Entry> = Vec::new();
    let mut matches: Vec<Entry> = Vec::new();
    for entry in manifest.entries() {
        let entry = entry?;
        // A name may mix composed and decomposed accents.
        let name: String = entry.name.nfc().collect();
        if name == composed || name == literal {
            return Ok(Found::File(entry));
        }
        let is_below =
            |folder: &str| name.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'));
        if is_below(&literal) || is_below(composed) {
            in_folder.push(entry);
        } else if pattern.matches(&name) {
            matches.push(entry);
        }
    }
    let matches = if in_folder.is_empty() { matches } else { in_folder };
    // An empty name is more likely an unset variable than a request for the whole library.
    if expand && !typed.is_empty() && !matches.is_empty() {
        return Ok(Found::Matches(matches));
    }
    near(manifest, &pattern).map(Found::Near)
}

fn near(manifest: &Manifest, typed: &Pattern) -> Result<Vec<String>, ManifestError> {
    let wanted = ending(typed.text());
    let at_any_depth = Pattern::new(&format!("**/{}", typed.text()));
    let mut near: Vec<(f64, String)> = Vec::new();
    for entry in manifest.entries() {
        let entry = entry?;
        if typed.is_wild() && at_any_depth.matches(&entry.name) {
            return Ok(vec![at_any_depth.text().to_owned()]);
        }
        let name = ending(&entry.name.nfc().collect::<String>());
        let of_last_parts = LAST_PART_WEIGHT * likeness(last(&name), last(&wanted));
        let likeness = likeness(&name, &wanted).max(of_last_parts);
        if likeness >= NEAR {
            near.insert(near.partition_point(|other| other.0 >= likeness), (likeness, entry.name));
            near.truncate(SUGGESTIONS);
        }
    }
    Ok(near.into_iter().map(|(_, name)| name).collect())
}

/// A name without its folders.
pub(crate) fn last(name: &str) -> &str {
    name.rsplit('/').next().unwrap_or(name)
}

fn ending(name: &str) -> String {
    let skipped = name.chars().count().saturating_sub(COMPARED_CHARS);
    name.trim().chars().skip(skipped).flat_map(char::to_lowercase).collect()
}

fn likeness(name: &str, wanted: &str) -> f64 {
    let length = name.chars().count().max(wanted.chars().count()).max(1);
    let likeness = 1.0 - strsim::osa_distance(name, wanted) as f64 / length as f64;
    if name.starts_with(wanted) && !wanted.is_empty() {
        likeness.max(PREFIX_LIKENESS)
    } else {
        likeness
    }
}
