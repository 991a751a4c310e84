//! The headers that say what a file is.

use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE};
use mupir_client::Entry;

use crate::response::{Response, set};

const BINARY: &str = "application/octet-stream";

pub(crate) fn describe(response: &mut Response, entry: &Entry) {
    // It stays if the library's own type is none that a header can hold.
    set(response, CONTENT_TYPE, BINARY);
    match entry.media_type() {
        Some("") => {}
        Some(own) => set(response, CONTENT_TYPE, own),
        None => set(response, CONTENT_TYPE, by_extension(&entry.name)),
    }
    if entry.name.to_ascii_lowercase().ends_with(".svgz") {
        set(response, CONTENT_ENCODING, "gzip");
    }
}

/// Text is taken to be UTF-8, unless it is of a type that can name its own encoding.
fn by_extension(name: &str) -> String {
    match mime_guess::from_path(name).first_raw().unwrap_or(BINARY) {
        plain @ ("text/plain" | "text/markdown" | "text/x-markdown" | "text/csv") => {
            format!("{plain}; charset=utf-8")
        }
        other => other.to_owned(),
    }
}
