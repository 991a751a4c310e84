//! What lies directly in a folder.

use std::fmt;

use crate::library::index::record::{Record, Value};
use crate::library::names::{FIRST_NAME, Keys, Names, Pages};

const NAMES_AT_ONCE: usize = 64;

/// A file or a folder, within its folder.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Child {
    /// The last part of its name. That of a folder ends with `/`.
    pub name: String,
    /// A file's size in bytes. A folder has none, and nor has a redirect.
    pub length: Option<u64>,
}

/// At `most` so many children of `folder`, from the first that sorts `after` that name. A folder among them costs one
/// search, whatever its size.
pub(crate) async fn children<P: Pages>(
    names: &Names,
    folder: &str,
    after: &str,
    most: usize,
    pages: &P,
) -> Result<Vec<Child>, P::Error> {
    let mut children: Vec<Child> = Vec::new();
    let mut start = past(folder, after);
    while children.len() < most {
        let records =
            names.scan(Keys { start: &start, prefix: folder }, NAMES_AT_ONCE, pages).await?;
        if records.is_empty() {
            break;
        }
        for Record { key, value } in records {
            if key < start || children.len() == most {
                continue;
            }
            let rest = &key[folder.len()..];
            let child = match (rest.find('/'), value) {
                (Some(slash), _) => Child { name: rest[..=slash].to_owned(), length: None },
                (None, Value::File(entry)) => {
                    Child { name: rest.to_owned(), length: Some(entry.length) }
                }
                (None, Value::Redirect(_)) => Child { name: rest.to_owned(), length: None },
                (None, Value::Title(_) | Value::Frames(_)) => {
                    start = past(&key, "");
                    continue;
                }
            };
            start = past(folder, &child.name);
            children.push(child);
        }
    }
    Ok(children)
}

/// The first text that sorts after the `child` of `folder`, after its frames, and after all that lies in it.
fn past(folder: &str, child: &str) -> String {
    match child.strip_suffix('/') {
        // `0` is the character after `/`.
        Some(subfolder) => format!("{folder}{subfolder}0"),
        None => format!("{folder}{child}{FIRST_NAME}"),
    }
}

/// What a user lists is a demand, so none of it shows.
impl fmt::Debug for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Child").finish_non_exhaustive()
    }
}
