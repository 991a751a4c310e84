//! What an archive says of itself.

use std::time::UNIX_EPOCH;

use super::ZimError;
use super::cluster::Cluster;
use super::directory::{Directory, Entry};
use crate::collection::About;

/// A longer title or description is cut.
const TEXT_BYTES: u64 = 4096;

/// Where archives have kept their icon, newest first.
const ICONS: [(u8, &str); 5] = [
    (b'M', "Illustration_48x48@1"),
    (b'-', "favicon"),
    (b'-', "favicon.png"),
    (b'I', "favicon.png"),
    (b'I', "favicon"),
];

pub(super) struct Metadata {
    pub(super) about: About,
    /// When it was made, in seconds since 1970.
    pub(super) date: Option<u64>,
    /// The icon's entry, if it is not content and so must be added to it.
    pub(super) added_icon: Option<u32>,
}

impl Metadata {
    pub(super) fn read(directory: &Directory) -> Result<Self, ZimError> {
        let mut about = About::default();
        about.title = text(directory, "Title")?;
        about.description = text(directory, "Description")?;
        if let Some(number) = directory.header.main_page
            && let Some((entry, _)) = directory.follow(number)?
            && directory.is_content(&entry)
        {
            about.main_page = directory.name(&entry).into_owned();
        }
        let mut added_icon = None;
        if let Some(entry) = icon(directory)? {
            if directory.is_content(&entry) {
                about.icon = directory.name(&entry).into_owned();
            } else {
                about.icon = free_icon_name(directory)?;
                added_icon = Some(entry.number);
            }
        }
        Ok(Self { about, date: midnight(&text(directory, "Date")?), added_icon })
    }
}

/// The metadata of this name, which is empty if the archive lacks it.
fn text(directory: &Directory, name: &str) -> Result<String, ZimError> {
    let Some(number) = directory.find(b'M', name)? else { return Ok(String::new()) };
    let Some((_, blob)) = directory.follow(number)? else { return Ok(String::new()) };
    let cluster = Cluster::read(directory, blob.cluster)?;
    let range = cluster.blob(blob.number)?;
    let mut bytes = vec![0; TEXT_BYTES.min(range.end - range.start) as usize];
    cluster.fill(range.start, &mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).trim().to_owned())
}

fn icon(directory: &Directory) -> Result<Option<Entry<'_>>, ZimError> {
    for (namespace, path) in ICONS {
        if let Some(number) = directory.find(namespace, path)?
            && let Some((file, _)) = directory.follow(number)?
        {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

/// Only the new namespaces can take such a name, since it has no `/`.
fn free_icon_name(directory: &Directory) -> Result<String, ZimError> {
    let mut name = "icon.png".to_owned();
    let mut tries = 1_u64;
    while directory.find(b'C', &name)?.is_some() {
        tries += 1;
        name = format!("icon-{tries}.png");
    }
    Ok(name)
}

/// The start in UTC of a day such as `2024-03-01`.
fn midnight(day: &str) -> Option<u64> {
    let time = humantime::parse_rfc3339(&format!("{}T00:00:00Z", day.get(..10)?)).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}
