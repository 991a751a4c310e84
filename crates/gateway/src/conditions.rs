//! Validators and ranges, as in sections 13 and 14 of RFC 9110. A library has no dates.

use std::num::NonZeroUsize;
use std::ops::Range;

use http_range_header::parse_range_header_with_max_ranges;
use hyper::HeaderMap;
use hyper::header::{HeaderName, IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};
use mupir_client::File;

use crate::response::Failure;

/// What a request wants of a file.
pub(crate) enum Wanted {
    /// The reader has this version already.
    Nothing,
    Whole,
    Part(Range<u64>),
}

/// The entity tag of `file`, which outlasts updates of other files.
pub(crate) fn tag(file: &File) -> String {
    format!("\"{}\"", file.tag())
}

/// What `headers` want of a file that has `tag` and `length`.
pub(crate) fn wanted(headers: &HeaderMap, tag: &str, length: u64) -> Result<Wanted, Failure> {
    let is_ours = |listed: &str| listed == "*" || listed == tag;
    if headers.contains_key(IF_MATCH) && !list(headers, IF_MATCH).any(is_ours) {
        return Err(Failure::Changed);
    }
    if list(headers, IF_NONE_MATCH).any(|listed| is_ours(listed.trim_start_matches("W/"))) {
        return Ok(Wanted::Nothing);
    }
    if headers.get(IF_RANGE).is_some_and(|version| version != tag) {
        return Ok(Wanted::Whole);
    }

    // A server may ignore a range that is malformed, or that has several parts.
    let text = headers.get(RANGE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let Ok(parsed) = parse_range_header_with_max_ranges(text, NonZeroUsize::MIN) else {
        return Ok(Wanted::Whole);
    };
    match parsed.validate(length).as_deref() {
        Ok([range]) if *range.end() < length => Ok(Wanted::Part(*range.start()..range.end() + 1)),
        _ => Err(Failure::Range(length)),
    }
}

fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}
