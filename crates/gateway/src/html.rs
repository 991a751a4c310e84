//! What all of the gateway's own pages share.

pub(crate) const HTML: &str = "text/html; charset=utf-8";
const STYLE: &str = ":root{color-scheme:light dark}\
    body{font:16px/1.5 system-ui,sans-serif;max-width:48em;margin:2em auto;padding:0 1em}\
    h1{font-size:1.5em}h2{font-size:1.15em;margin:1.4em 0 .3em}p{margin:.4em 0}\
    h1,td,code{white-space:pre-wrap;overflow-wrap:anywhere}\
    table{width:100%;border-collapse:collapse}tr{border-bottom:1px solid #8884}\
    th,td{text-align:right;padding:.15em 0}tr>:first-child{text-align:left}\
    form{display:flex;gap:.5em;margin:1.2em 0}input{flex:1;min-width:0}input,button{font:inherit;padding:.45em .7em}\
    h1 img{width:1.6em;height:1.6em;vertical-align:middle;margin-right:.4em}li{margin:.4em 0;overflow-wrap:anywhere}";

/// The start of a page, up to its heading.
pub(crate) fn head(title: &str) -> String {
    head_with(title, "<link rel=\"icon\" href=\"data:,\">", "")
}

/// The same, with `links` in its head and `picture` in its heading, which both are HTML.
pub(crate) fn head_with(title: &str, links: &str, picture: &str) -> String {
    let title = escape(title);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\">{links}\
         <title>{title}</title><style>{STYLE}</style>\n<h1>{picture}{title}</h1>\n"
    )
}

/// A `detail` that readers need not see, folded away.
pub(crate) fn for_operator(detail: &str) -> String {
    if detail.is_empty() {
        return String::new();
    }
    format!(
        "<details><summary>For whoever runs it</summary><p><code>{}</code></details>\n",
        escape(detail)
    )
}

/// Text from outside as HTML, with the characters that are unseen or reorder a line spelled out.
pub(crate) fn escape(text: &str) -> String {
    let is_unseen =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut seen = String::new();
    for c in text.chars() {
        if is_unseen(c) { seen.extend(c.escape_default()) } else { seen.push(c) }
    }
    html_escape::encode_quoted_attribute(&seen).into_owned()
}
