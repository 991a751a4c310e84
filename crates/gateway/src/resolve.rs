//! What a URL stands for, by the rules that web hosts follow.

use hyper::Uri;
use mupir_client::{Client, Error, File, Folder, Found};

use crate::path;

/// A folder that has this file shows it in place of a listing.
const FOLDER_PAGE: &str = "index.html";
/// A URL may leave this off a page's name.
const PAGE_ENDING: &str = ".html";
/// A library that has this file shows it for a name that it lacks.
const MISSING_PAGE: &str = "404.html";

/// What to answer with.
pub(crate) enum Resolved {
    File(File),
    /// The file that a redirect leads to. Its relative links work only at its own URL.
    Redirect(File),
    /// A folder whose URL lacks the last slash, without which relative links do not work.
    WithoutSlash(Folder),
    /// A folder that has no page of its own.
    Listing(Folder),
    /// Nothing, and the library's own page for that.
    Missing(Option<File>),
}

/// Only the names of a library that `is_indexed` can be any URL.
pub(crate) async fn resolve(
    client: &Client,
    uri: &Uri,
    is_indexed: bool,
) -> Result<Resolved, Error> {
    let name = path::decode(uri.path());
    for exact in path::exact_names(uri.path(), uri.query()) {
        if is_indexed
            && Some(&exact) != name.as_ref()
            && let Some(found) = file(client, &exact).await?
        {
            return Ok(found);
        }
    }
    let found = match name {
        Some(name) if uri.path().ends_with('/') => folder(client, &name).await?,
        Some(name) => file_or_folder(client, &name).await?,
        None => None,
    };
    Ok(match found {
        Some(found) => found,
        None => match file(client, MISSING_PAGE).await? {
            Some(Resolved::File(page)) => Resolved::Missing(Some(page)),
            _ => Resolved::Missing(None),
        },
    })
}

async fn file_or_folder(client: &Client, name: &str) -> Result<Option<Resolved>, Error> {
    let folder = match client.lookup(name).await? {
        Some(Found::File(file)) => return Ok(Some(Resolved::File(file))),
        Some(Found::Redirect(file)) => return Ok(Some(Resolved::Redirect(file))),
        Some(Found::Folder(folder)) => Some(Resolved::WithoutSlash(folder)),
        _ => None,
    };
    Ok(file(client, &format!("{name}{PAGE_ENDING}")).await?.or(folder))
}

/// The folder's own page, or else the folder.
async fn folder(client: &Client, name: &str) -> Result<Option<Resolved>, Error> {
    let folder = match client.lookup(&format!("{name}/")).await? {
        Some(Found::Folder(folder)) => folder,
        _ => return Ok(None),
    };
    let page = format!("{}{FOLDER_PAGE}", folder.name());
    Ok(Some(match file(client, &page).await? {
        // A lookup forgives accents, and so may find the page of a folder with a similar name.
        Some(Resolved::File(file)) if file.entry().name != page => Resolved::Listing(folder),
        Some(found) => found,
        None => Resolved::Listing(folder),
    }))
}

/// The file or the redirect `name`. A lookup also forgives slashes, which this does not.
async fn file(client: &Client, name: &str) -> Result<Option<Resolved>, Error> {
    let slashes = |name: &str| name.matches(['/', '\\']).count();
    Ok(match client.lookup(name).await? {
        Some(Found::File(file)) if slashes(&file.entry().name) == slashes(name) => {
            Some(Resolved::File(file))
        }
        Some(Found::Redirect(file)) => Some(Resolved::Redirect(file)),
        _ => None,
    })
}
