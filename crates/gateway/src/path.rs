//! From the path of a URL to a name in the library, and back.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// All but the characters that mean nothing in a URL, a header or a page, and the `/` between parts.
const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// The name that `path` stands for, which is empty for the top folder. There is none if the path is
/// not UTF-8, or leads above the top.
pub(crate) fn decode(path: &str) -> Option<String> {
    let path = percent_decode_str(path).decode_utf8().ok()?;
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => _ = parts.pop()?,
            _ => parts.push(part),
        }
    }
    Some(parts.join("/"))
}

/// The names that the `path` and the `query` of a URL spell exactly, as an archive of a crawl may have them. The
/// likeliest comes first.
pub(crate) fn exact_names(path: &str, query: Option<&str>) -> Vec<String> {
    let Ok(path) = percent_decode_str(path.strip_prefix('/').unwrap_or(path)).decode_utf8() else {
        return Vec::new();
    };
    let mut names = Vec::new();
    if let Some(query) = query {
        let decoded = percent_decode_str(query).decode_utf8_lossy();
        for spelling in [&*decoded, query, &decoded.replace('+', " ")] {
            names.push(format!("{path}?{spelling}"));
        }
    }
    names.push(path.into_owned());
    names.dedup();
    names
}

/// The value of the first field `name` of `query`, which is empty for a field that has none.
pub(crate) fn field(query: Option<&str>, name: &str) -> Option<String> {
    let mut fields = query?.split('&').map(|field| field.split_once('=').unwrap_or((field, "")));
    let (_, value) = fields.find(|(other, _)| *other == name)?;
    Some(percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned())
}

/// The URL of `name` on this site. Two slashes at its start would lead to another.
pub(crate) fn url(name: &str) -> String {
    match encode(name).strip_prefix('/') {
        Some(rest) => format!("/%2F{rest}"),
        None => format!("/{}", encode(name)),
    }
}

/// `name` as part of a URL, which needs no further escaping in a header or an attribute.
pub(crate) fn encode(name: &str) -> String {
    utf8_percent_encode(name, ENCODED).to_string()
}
