//! The gateway's own pages: listings, and its status.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use mupir_client::{Cache, Traffic};

use crate::index::{Child, Index};
use crate::path;
use crate::response::{Failure, Response, set, streamed, whole};
use crate::updates::Current;

/// The status page is the top folder with this query, so it hides no name of any library.
pub(crate) const STATUS_QUERY: &str = "status";

const HTML: &str = "text/html; charset=utf-8";
const STYLE: &str = ":root{color-scheme:light dark}\
    body{font:16px/1.5 system-ui,sans-serif;max-width:48em;margin:2em auto;padding:0 1em}\
    h1{font-size:1.5em}h2{font-size:1.15em;margin:1.4em 0 .3em}p{margin:.4em 0}\
    h1,td,code{white-space:pre-wrap;overflow-wrap:anywhere}\
    table{width:100%;border-collapse:collapse}tr{border-bottom:1px solid #8884}\
    th,td{text-align:right;padding:.15em 0}tr>:first-child{text-align:left}";
/// A listing is written this many rows at a time, so a large folder costs no more memory.
const ROWS_AT_ONCE: usize = 256;

/// What the status page shows.
pub(crate) struct Status<'a> {
    pub(crate) disclosure: &'a str,
    pub(crate) is_halted: bool,
    pub(crate) current: Current,
    pub(crate) cache: Cache,
    pub(crate) traffic: Vec<Traffic>,
}

/// The page for the folder whose names start with `prefix`.
pub(crate) fn listing(index: Arc<Index>, prefix: String) -> Response {
    let mut start = head(&format!("Index of /{prefix}")) + "<table><tr><th>Name<th>Bytes\n";
    if !prefix.is_empty() {
        start += "<tr><td><a href=\"../\">../</a><td>\n";
    }
    let end = format!("</table><p><a href=\"/?{STATUS_QUERY}\">What the databases can see</a>\n");
    let texts = std::iter::once(start).chain(index.children(prefix).map(row)).chain([end]);
    let parts = stream::iter(texts).chunks(ROWS_AT_ONCE).map(|texts| Ok(texts.concat().into()));
    let mut response = streamed(StatusCode::OK, parts);
    set(&mut response, CONTENT_TYPE, HTML);
    response
}

impl Status<'_> {
    pub(crate) fn page(&self) -> Response {
        let Current { index, failure } = &self.current;
        let mut page = head("mupir gateway");
        if self.is_halted {
            page += &format!("<p><strong>Halted:</strong> {}.\n", Failure::Halted);
        }
        page += &format!("<h2>What the databases can see</h2><p>{}\n", self.disclosure);
        page += &format!(
            "<h2>Library</h2><p>It has <a href=\"/\">{} files</a>. Its id is <code>{}</code>.\n",
            index.file_count(),
            index.library
        );
        if let Some(failure) = failure {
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

fn row(Child { name, length }: Child) -> String {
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
