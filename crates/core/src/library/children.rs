//! What lies directly in a folder.

use std::fmt;

use crate::library::class_table::ClassTable;
use crate::library::error::ManifestError;

/// A file or a folder, within its folder.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Child {
    /// The last part of its name. That of a folder ends with `/`.
    pub name: String,
    /// A file's size in bytes. A folder has none.
    pub length: Option<u64>,
}

/// At `most` so many children of `folder` that have a file in `table`, from the first that sorts `after`
/// that name. A folder among them costs one search, whatever its size.
pub(crate) fn children_in(
    table: &ClassTable,
    folder: &str,
    after: &str,
    most: usize,
) -> Result<Vec<Child>, ManifestError> {
    let mut children: Vec<Child> = Vec::new();
    let mut index = table.position(&past(folder, after))?;
    while index < table.files && children.len() < most {
        let entry = table.entry(index)?;
        let Some(rest) = entry.name.strip_prefix(folder) else { break };
        let child = match rest.find('/') {
            Some(slash) => {
                index = table.position(&past(folder, &rest[..=slash]))?;
                Child { name: rest[..=slash].to_owned(), length: None }
            }
            None => {
                index += 1;
                Child { name: rest.to_owned(), length: Some(entry.length) }
            }
        };
        // Names that are out of order could make a listing endless.
        if child.name.as_str() <= children.last().map_or(after, |last| &last.name) {
            return Err(ManifestError::Malformed);
        }
        children.push(child);
    }
    Ok(children)
}

/// The first text that sorts after the `child` of `folder`, and after all that lies in it.
fn past(folder: &str, child: &str) -> String {
    match child.strip_suffix('/') {
        // `0` is the character after `/`.
        Some(subfolder) => format!("{folder}{subfolder}0"),
        None => format!("{folder}{child}\0"),
    }
}

/// What a user lists is a demand, so none of it shows.
impl fmt::Debug for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Child").finish_non_exhaustive()
    }
}
