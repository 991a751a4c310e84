//! Validators and ranges, as in sections 13 and 14 of RFC 9110.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http_range_header::parse_range_header_with_max_ranges;
use httpdate::HttpDate;
use hyper::header::{
    ETAG, HeaderName, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED, RANGE,
};
use hyper::http::request::Parts as Request;
use hyper::{HeaderMap, Method};
use mupir_client::File;

use crate::response::{Failure, Response, set};

/// What a request wants of a file.
pub(crate) enum Wanted {
    /// The reader has this version already.
    Nothing,
    Whole,
    Part(Range<u64>),
}

/// What tells one version of a file from another. The gateway's own pages have neither.
#[derive(Default)]
pub(crate) struct Validators {
    /// It outlasts updates of other files.
    tag: Option<String>,
    /// Only an indexed library has dates.
    date: Option<HttpDate>,
}

impl Validators {
    pub(crate) fn of(file: &File) -> Self {
        let date = file.entry().date().map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds));
        Self {
            tag: Some(format!("\"{}\"", file.tag())),
            date: date.map(|date| date.min(SystemTime::now()).into()),
        }
    }

    pub(crate) fn set(&self, response: &mut Response) {
        self.tag.iter().for_each(|tag| set(response, ETAG, tag));
        self.date.iter().for_each(|date| set(response, LAST_MODIFIED, date));
    }

    /// Whether the reader lacks this version. A tag's condition takes the place of a date's.
    pub(crate) fn is_wanted(&self, headers: &HeaderMap) -> Result<bool, Failure> {
        let is_ours = |listed: &str| listed == "*" || Some(listed) == self.tag.as_deref();
        let is_later_than =
            |name| date(headers, name).zip(self.date).map(|(asked, own)| own > asked);
        let has_changed = match headers.contains_key(IF_MATCH) {
            true => !list(headers, IF_MATCH).any(is_ours),
            false => is_later_than(IF_UNMODIFIED_SINCE) == Some(true),
        };
        if has_changed {
            return Err(Failure::Changed);
        }
        Ok(match headers.contains_key(IF_NONE_MATCH) {
            true => {
                !list(headers, IF_NONE_MATCH).any(|listed| is_ours(listed.trim_start_matches("W/")))
            }
            false => is_later_than(IF_MODIFIED_SINCE) != Some(false),
        })
    }

    /// What `request` wants of a file that has these and `length`.
    pub(crate) fn wanted(&self, request: &Request, length: u64) -> Result<Wanted, Failure> {
        let headers = &request.headers;
        if !self.is_wanted(headers)? {
            return Ok(Wanted::Nothing);
        }
        let is_same_version = headers.get(IF_RANGE).is_none_or(|version| {
            self.tag.as_ref().is_some_and(|tag| version == tag)
                || (self.date.is_some() && date(headers, IF_RANGE) == self.date)
        });
        if !is_same_version || request.method != Method::GET {
            return Ok(Wanted::Whole);
        }

        // A server may ignore a range that is malformed, or that has several parts.
        let text = headers.get(RANGE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let Ok(parsed) = parse_range_header_with_max_ranges(text, NonZeroUsize::MIN) else {
            return Ok(Wanted::Whole);
        };
        match parsed.validate(length).as_deref() {
            Ok([range]) if *range.end() < length => {
                Ok(Wanted::Part(*range.start()..range.end() + 1))
            }
            _ => Err(Failure::Range(length)),
        }
    }
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<HttpDate> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}
