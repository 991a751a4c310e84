//! The gateway's own pages: listings, its status, and the one that other sites get.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use hyper::{StatusCode, Uri};
use mupir_client::{Cache, Child, Client, Error, Found, Traffic};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::disclosure::Disclosure;
use crate::path;
use crate::response::{Failure, Response, set, streamed, whole};

/// The status page is the top folder with this query, so it hides no name of any library.
const STATUS_QUERY: &str = "status";

const HTML: &str = "text/html; charset=utf-8";
const STYLE: &str = ":root{color-scheme:light dark}\
    body{font:16px/1.5 system-ui,sans-serif;max-width:48em;margin:2em auto;padding:0 1em}\
    h1{font-size:1.5em}h2{font-size:1.15em;margin:1.4em 0 .3em}p{margin:.4em 0}\
    h1,td,code{white-space:pre-wrap;overflow-wrap:anywhere}\
    table{width:100%;border-collapse:collapse}tr{border-bottom:1px solid #8884}\
    th,td{text-align:right;padding:.15em 0}tr>:first-child{text-align:left}";
/// A listing is written this many rows at a time, so a large folder costs no more memory.
const ROWS_AT_ONCE: usize = 256;
/// All listings take turns to hold it, so together they use one core at most.
static WRITING_ROWS: Mutex<()> = Mutex::const_new(());

/// What the status page shows.
pub(crate) struct Status<'a> {
    pub(crate) disclosure: &'a Disclosure,
    pub(crate) is_halted: bool,
    /// Why the last look for a newer library failed.
    pub(crate) failure: Option<String>,
    pub(crate) cache: Cache,
    pub(crate) traffic: Vec<Traffic>,
}

pub(crate) fn is_status(uri: &Uri) -> bool {
    uri.path() == "/" && uri.query() == Some(STATUS_QUERY)
}

/// The status page of a gateway that has not started, for this `reason`.
pub(crate) fn waiting(reason: &str) -> Response {
    let page = head("mupir gateway")
        + "<p><strong>Waiting for its servers.</strong> It keeps trying, and serves once it can.\n"
        + &format!("<p>{}\n", escape(reason));
    whole(StatusCode::SERVICE_UNAVAILABLE, HTML, page)
}

/// The page that lists the folder `name`.
pub(crate) fn listing(client: &Client, name: &str) -> Response {
    let mut start = head(&format!("Index of /{name}")) + "<table><tr><th>Name<th>Bytes\n";
    if !name.is_empty() {
        start += "<tr><td><a href=\"../\">../</a><td>\n";
    }
    let end = format!("</table><p><a href=\"/?{STATUS_QUERY}\">What the databases can see</a>\n");
    let rows = children(client.clone(), name.to_owned()).map_ok(row).boxed();
    let texts = stream::iter([Ok(start)]).chain(rows).chain(stream::iter([Ok(end)]));
    let mut response = streamed(StatusCode::OK, write_in_turns(texts));
    set(&mut response, CONTENT_TYPE, HTML);
    response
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

/// The answer to whatever another site asks, which so learns nothing and starts no round. The empty
/// link leads to the page's own address, in a request that comes from this site. It has no id, by
/// which a fragment could focus it for a key that is held down.
pub(crate) fn for_other_sites() -> Response {
    let page = head("Another site sent you here")
        + "<p>This is a mupir gateway, and it has looked nothing up. The site that sent you could \
           use this visit to test what you have read, so go on only if you meant to open the \
           address above.\n<p><a href=\"\">Open this address</a>\n<script>\n"
        + include_str!("onward.js")
        + "</script>\n";
    let mut response = whole(StatusCode::FORBIDDEN, HTML, page);
    let policy = "default-src 'unsafe-inline' data:; frame-ancestors 'none'";
    set(&mut response, CONTENT_SECURITY_POLICY, policy);
    set(&mut response, CACHE_CONTROL, "no-store");
    response
}

impl Status<'_> {
    pub(crate) fn page(&self) -> Response {
        let mut page = head("mupir gateway");
        if self.is_halted {
            page += &format!("<p><strong>Halted:</strong> {}.\n", Failure::Halted);
        }
        page += &section("What the databases can see", &self.disclosure.servers);
        page += &section("What other sites can learn", &self.disclosure.sites);
        page += &format!(
            "<h2>Library</h2><p>It has <a href=\"/\">{} files</a>. Its id is <code>{}</code>.\n",
            self.cache.manifest().files(),
            self.cache.library()
        );
        if let Some(failure) = &self.failure {
            page += &format!("<p><strong>It may be out of date:</strong> {}\n", escape(failure));
        }
        page += &format!("<h2>Cache</h2><p>{}\n", describe(&self.cache));
        page +=
            "<h2>Bytes counted</h2><table><tr><th>Server<th>Payload<th>Wire, down<th>Wire, up\n";
        for Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up, .. } in &self.traffic
        {
            page += &format!(
                "<tr><td>{}<td>{payload_bytes}<td>{wire_bytes_down}<td>{wire_bytes_up}\n",
                escape(address)
            );
        }
        whole(StatusCode::OK, HTML, page + "</table>\n")
    }
}

fn section(heading: &str, paragraphs: &[String]) -> String {
    let mut section = format!("<h2>{heading}</h2>");
    for paragraph in paragraphs {
        section += &format!("<p>{}\n", html_escape::encode_text(paragraph));
    }
    section
}

fn describe(cache: &Cache) -> String {
    let site = cache.plan().site();
    let percent = 100.0 * cache.plan().memory().to_f64() / f64::from(site.messages());
    let user = format!("This is user {} of {}", cache.user(), site.users());
    match percent > 0.0 {
        true => format!("{user}, whose cache holds {percent:.1}% of the library."),
        false => format!("{user}, who caches nothing."),
    }
}

fn head(title: &str) -> String {
    let title = escape(title);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><link rel=\"icon\" href=\"data:,\">\
         <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
    )
}

fn row(Child { name, length, .. }: Child) -> String {
    let length = length.map(|length| length.to_string()).unwrap_or_default();
    format!("<tr><td><a href=\"{}\">{}</a><td>{length}\n", path::encode(&name), escape(&name))
}

/// Text from outside as HTML, with the characters that are unseen or reorder a line spelled out.
fn escape(text: &str) -> String {
    let is_unseen =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut seen = String::new();
    for c in text.chars() {
        if is_unseen(c) { seen.extend(c.escape_default()) } else { seen.push(c) }
    }
    html_escape::encode_quoted_attribute(&seen).into_owned()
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
