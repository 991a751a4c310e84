//! The ways in which a name may be typed, and in which a library may spell it.

use std::borrow::Cow;
use std::collections::HashMap;

use unicode_normalization::{UnicodeNormalization, is_nfc};

use crate::library::class_table::ClassTable;
use crate::library::error::ManifestError;
use crate::library::pattern::Pattern;

/// The files and folders whose accents are not all composed, by their composed names. That of a folder
/// ends with `/`.
pub(crate) struct Uncomposed(HashMap<String, String>);

impl Uncomposed {
    /// It reads every name.
    pub(crate) fn new(tables: &[ClassTable]) -> Result<Self, ManifestError> {
        let mut uncomposed = Self(HashMap::new());
        for table in tables {
            for index in 0..table.files {
                let name = table.unchecked_name(index)?;
                if is_composed(name) {
                    continue;
                }
                for (slash, _) in name.match_indices('/') {
                    uncomposed.add(&name[..=slash]);
                }
                uncomposed.add(name);
            }
        }
        Ok(uncomposed)
    }

    /// The library's spelling of `name`, whichever accents that has.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(&*compose(name)).map(String::as_str)
    }

    /// Of several spellings, the one that sorts first stays.
    fn add(&mut self, path: &str) {
        if !is_composed(path) && self.get(path).is_none_or(|other| path < other) {
            self.0.insert(path.nfc().collect(), path.to_owned());
        }
    }
}

/// What `typed` may mean, the likeliest first: itself, its tidy form, and itself without a final `/`.
pub(crate) fn readings(typed: &str) -> Vec<String> {
    distinct([typed, Pattern::new(typed).text(), typed.trim_end_matches('/')])
}

/// `name` itself, with all its accents composed, and with none.
pub(crate) fn usual_spellings(name: &str) -> Vec<String> {
    distinct([name, &compose(name), &name.nfd().collect::<String>()])
}

/// `name` with its accents composed, so that names compare equal however those are encoded.
pub fn compose(name: &str) -> Cow<'_, str> {
    if is_composed(name) { name.into() } else { name.nfc().collect::<String>().into() }
}

fn is_composed(name: &str) -> bool {
    name.is_ascii() || is_nfc(name)
}

fn distinct(names: [&str; 3]) -> Vec<String> {
    let mut distinct: Vec<String> = Vec::new();
    for name in names {
        if distinct.iter().all(|other| other != name) {
            distinct.push(name.to_owned());
        }
    }
    distinct
}
