//! The page that lists a folder.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use mupir_client::{Child, Client, Error, Folder, Found};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::html::{HTML, escape, head};
use crate::pages::STATUS_QUERY;
use crate::path;
use crate::response::{Response, set, streamed, whole};

/// The field of a query with the name after which a page of a listing starts.
pub(crate) const AFTER: &str = "after";
/// A listing that takes rounds has so many rows to a page.
const PAGE_ROWS: usize = 250;
/// A listing is written this many rows at a time, so a large folder costs no more memory.
const ROWS_AT_ONCE: usize = 256;
/// All listings take turns to hold it, so together they use one core at most.
static WRITING_ROWS: Mutex<()> = Mutex::const_new(());

/// The listing of the folder `name`, whose names are all held.
pub(crate) fn all(client: &Client, name: &str) -> Response {
    let rows = children(client.clone(), name.to_owned()).map_ok(row).boxed();
    let texts = stream::iter([Ok(start(name))]).chain(rows).chain(stream::iter([Ok(end(""))]));
    let mut response = streamed(StatusCode::OK, write_in_turns(texts));
    set(&mut response, CONTENT_TYPE, HTML);
    response
}

/// One page of the listing of `folder`, which costs only its own pages of the index.
pub(crate) async fn page(folder: &Folder, after: &str) -> Result<Response, Error> {
    let mut children: Vec<Child> =
        folder.children_after(after).take(PAGE_ROWS + 1).try_collect().await?;
    let mut next = String::new();
    if children.len() > PAGE_ROWS {
        children.pop();
        let last = path::encode(&children[PAGE_ROWS - 1].name);
        next = format!("<p><a href=\"?{AFTER}={last}\" rel=\"next\">Next page</a>\n");
    }
    let rows: String = children.into_iter().map(row).collect();
    Ok(whole(StatusCode::OK, HTML, start(folder.name()) + &rows + &end(&next)))
}

fn start(name: &str) -> String {
    let parent = if name.is_empty() { "" } else { "<tr><td><a href=\"../\">../</a><td>\n" };
    head(&format!("Index of /{name}")) + "<table><tr><th>Name<th>Bytes\n" + parent
}

fn end(next: &str) -> String {
    format!("</table>{next}<p><a href=\"/?{STATUS_QUERY}\">What the databases can see</a>\n")
}

/// Each part comes from the library that is in service by then, so a slow reader keeps no old one in memory.
/// A name that is there throughout comes exactly once.
fn children(client: Client, name: String) -> impl Stream<Item = Result<Child, Error>> {
    let start = (client, name, String::new());
    let parts = stream::try_unfold(start, |(client, name, after)| async move {
        let part: Vec<Child> = match client.lookup(&name).await? {
            Some(Found::Folder(folder)) if folder.name() == name => {
                folder.children_after(&after).take(ROWS_AT_ONCE).try_collect().await?
            }
            _ => Vec::new(),
        };
        let Some(last) = part.last().map(|child| child.name.clone()) else { return Ok(None) };
        Ok::<_, Error>(Some((stream::iter(part).map(Ok), (client, name, last))))
    });
    parts.try_flatten()
}

/// Makes `texts` off the async threads, a part at a time. A reader that stands still holds no turn.
fn write_in_turns(
    texts: impl Stream<Item = Result<String, Error>> + Send + Unpin + 'static,
) -> impl Stream<Item = Result<Bytes, Error>> {
    stream::unfold(texts, |mut texts| async move {
        let turn = WRITING_ROWS.lock().await;
        let writing = spawn_blocking(move || {
            let part = texts.by_ref().take(ROWS_AT_ONCE).try_collect::<Vec<String>>();
            let part = Handle::current().block_on(part);
            drop(turn);
            (part, texts)
        });
        match writing.await.ok()? {
            (Ok(part), _) if part.is_empty() => None,
            (part, texts) => Some((part.map(|part| part.concat().into()), texts)),
        }
    })
}

fn row(Child { name, length, .. }: Child) -> String {
    let length = length.map(|length| length.to_string()).unwrap_or_default();
    // A name of an indexed library may have two slashes in a row.
    let here = if name.starts_with('/') { "./" } else { "" };
    format!("<tr><td><a href=\"{here}{}\">{}</a><td>{length}\n", path::encode(&name), escape(&name))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::thread;

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn listings_are_written_one_at_a_time_and_off_the_async_thread() {
        let async_thread = thread::current().id();
        let writing = Arc::new(Mutex::new(()));
        let listings = (0..32).map(|_| {
            let writing = writing.clone();
            let rows = (0..2 * ROWS_AT_ONCE + 1).map(move |row| {
                assert_ne!(thread::current().id(), async_thread);
                let _alone = writing.try_lock().expect("two listings are written at once");
                if row % ROWS_AT_ONCE == 0 {
                    thread::sleep(std::time::Duration::from_millis(1));
                }
                Ok("x".to_owned())
            });
            write_in_turns(stream::iter(rows))
                .map(|part| part.unwrap().len())
                .collect::<Vec<usize>>()
        });
        for lengths in join_all(listings).await {
            assert_eq!(lengths, [ROWS_AT_ONCE, ROWS_AT_ONCE, 1]);
        }
    }
}
