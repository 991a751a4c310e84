//! Finding a file by its name as people type it. This happens on the user's machine alone.

use mupir_core::{Entry, Manifest, ManifestError};
use unicode_normalization::UnicodeNormalization;

/// How alike two names must be, from 0 to 1, for one to be suggested.
const NEAR: f64 = 0.6;
/// Names are compared by their last characters only, which bounds the cost of a miss.
const COMPARED_CHARS: usize = 48;

/// The file named `typed`, or else a few names near it.
pub(crate) fn find(
    manifest: &Manifest,
    typed: &str,
) -> Result<Result<Entry, Vec<String>>, ManifestError> {
    let slashed = typed.replace('\\', "/");
    let parts: Vec<&str> = slashed.split('/').filter(|part| !["", "."].contains(part)).collect();
    let tidy = parts.join("/");
    let composed: String = tidy.nfc().collect();
    for name in [typed, &tidy, &composed, &tidy.nfd().collect::<String>()] {
        if let Some(entry) = manifest.find(name)? {
            return Ok(Ok(entry));
        }
    }

    let wanted = ending(&composed);
    let mut near: Vec<(f64, String)> = Vec::new();
    for entry in manifest.entries() {
        let entry = entry?;
        // A name may mix composed and decomposed accents.
        let name: String = entry.name.nfc().collect();
        if name == composed {
            return Ok(Ok(entry));
        }
        let name = ending(&name);
        let likeness =
            f64::max(likeness(&name, &wanted), 0.9 * likeness(last(&name), last(&wanted)));
        if likeness >= NEAR {
            near.insert(near.partition_point(|other| other.0 >= likeness), (likeness, entry.name));
            near.truncate(3);
        }
    }
    Ok(Err(near.into_iter().map(|(_, name)| name).collect()))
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
    if name.starts_with(wanted) && !wanted.is_empty() { likeness.max(0.7) } else { likeness }
}
