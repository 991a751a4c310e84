//! What a file is, from its name and its first bytes.

const HTML: &str = "text/html";
const BINARY: &str = "application/octet-stream";
/// A browser looks for a page's own encoding within so many bytes.
const DECLARATION_BYTES: usize = 1024;
/// A page's title is looked for within so many.
const HEAD_BYTES: usize = 64 << 10;

/// How files of some types start.
const SIGNATURES: [(&[u8], &str); 8] = [
    (b"\x89PNG\r\n", "image/png"),
    (b"\xff\xd8\xff", "image/jpeg"),
    (b"GIF87a", "image/gif"),
    (b"GIF89a", "image/gif"),
    (b"%PDF-", "application/pdf"),
    (b"wOFF", "font/woff"),
    (b"wOF2", "font/woff2"),
    (b"\0asm", "application/wasm"),
];
/// How markup starts, in lower case.
const MARKUP: [(&str, &str); 6] = [
    ("<!doctype html", HTML),
    ("<html", HTML),
    ("<head>", HTML),
    ("<body", HTML),
    ("<svg", "image/svg+xml"),
    ("<?xml", "application/xml"),
];

/// The media type of the file `name`, which has these bytes at its `start`. Text that is UTF-8 and does not
/// name an encoding gets one.
pub(crate) fn media_type(name: &str, start: &[u8]) -> String {
    let head =
        String::from_utf8_lossy(&start[..start.len().min(DECLARATION_BYTES)]).to_ascii_lowercase();
    let by_bytes = by_bytes(start, &head);
    let media_type = match mime_guess::from_path(name).first_raw() {
        // In a page's name, such as `Node.js`, a dot need not start an extension.
        Some(known) if by_bytes == HTML && !may_hold_markup(known) => HTML,
        Some(BINARY) | None => by_bytes,
        Some(known) => known,
    };
    let names_encoding = match media_type {
        HTML => head.contains("charset"),
        "text/css" => head.starts_with("@charset"),
        "text/xml" => head.contains("encoding="),
        _ => false,
    };
    let is_text = media_type.starts_with("text/") || media_type.ends_with("/javascript");
    match is_text && !names_encoding && is_utf8(start) {
        true => format!("{media_type}; charset=utf-8"),
        false => media_type.to_owned(),
    }
}

pub(crate) fn is_page(media_type: &str) -> bool {
    media_type.starts_with(HTML) || media_type.starts_with("application/xhtml+xml")
}

/// Whether many pages are likely to need it: a style sheet, a script or a font.
pub(crate) fn is_shared(media_type: &str) -> bool {
    media_type.starts_with("text/css")
        || media_type.contains("javascript")
        || media_type.contains("font")
}

/// The text of the `<title>` in the `start` of a page.
pub(crate) fn title(start: &[u8]) -> Option<String> {
    let head = &start[..start.len().min(HEAD_BYTES)];
    let tag = &head[find(head, b"<title")?..];
    let text = &tag[tag.iter().position(|&byte| byte == b'>')? + 1..];
    let text = String::from_utf8_lossy(&text[..find(text, b"</title")?]);
    let text = html_escape::decode_html_entities(&text);
    Some(text.split_whitespace().collect::<Vec<&str>>().join(" "))
}

fn by_bytes(start: &[u8], head: &str) -> &'static str {
    let mut markup = head.trim_start_matches('\u{feff}').trim_start();
    while let Some((_, rest)) =
        markup.strip_prefix("<!--").and_then(|comment| comment.split_once("-->"))
    {
        markup = rest.trim_start();
    }
    if let Some((_, known)) = SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature))
    {
        known
    } else if start.starts_with(b"RIFF") && start.get(8..12) == Some(b"WEBP") {
        "image/webp"
    } else if let Some((_, known)) = MARKUP.iter().find(|(opening, _)| markup.starts_with(opening))
    {
        known
    } else if is_utf8(start) && !start.iter().any(|byte| matches!(byte, 0..=8 | 14..=26 | 28..=31))
    {
        "text/plain"
    } else {
        BINARY
    }
}

/// Whether a file of this type may start as a page does, and still be what its extension says.
fn may_hold_markup(media_type: &str) -> bool {
    media_type == "text/plain" || media_type.contains("markdown") || media_type.ends_with("xml")
}

/// The `start` of a file may end within a character.
fn is_utf8(start: &[u8]) -> bool {
    str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none())
}

fn find(bytes: &[u8], tag: &[u8]) -> Option<usize> {
    bytes
        .windows(tag.len())
        .position(|window| window[0] == b'<' && window.eq_ignore_ascii_case(tag))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_settle_what_the_extension_does_not() {
        for (name, start, expected) in [
            ("wiki/Harbour", &b"<!DOCTYPE html><p>"[..], "text/html; charset=utf-8"),
            ("wiki/Node.js", b"<!-- a -->\n<!doctype html><meta charset=utf-8>", "text/html"),
            ("old.html", b"<p>caf\xe9 au lait", "text/html"),
            ("source.txt", b"<!DOCTYPE html>", "text/plain; charset=utf-8"),
            ("README", "Café".as_bytes(), "text/plain; charset=utf-8"),
            ("notes.md", b"# Caf\xc3", "text/markdown; charset=utf-8"),
            ("logo", b"\x89PNG\r\n\x1a\n", "image/png"),
            ("plan.svgz", b"\x1f\x8b", "image/svg+xml"),
            ("core", b"\x7fELF\x02\x01\0", BINARY),
        ] {
            assert_eq!(media_type(name, start), expected, "{name}");
        }
    }

    #[test]
    fn a_title_is_text() {
        assert_eq!(
            title(b"<TITLE lang=en>\n Fish &amp;  Chips</Title>").as_deref(),
            Some("Fish & Chips")
        );
        assert_eq!(title(b"<title>never closed"), None);
    }
}
