//! The logs of web servers, in Common or Combined Log Format.

mod lines;

use std::time::UNIX_EPOCH;

use percent_encoding::percent_decode_str;

pub use self::lines::{BadLines, Line, Lines};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// One line of a log.
#[derive(Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// The client's address or host name.
    pub address: &'a str,
    /// Who logged in, if anyone.
    pub user: Option<&'a str>,
    /// In seconds since 1970.
    pub time: u64,
    /// Such as `GET`.
    pub method: &'a str,
    /// As it was asked for, with its query and percent-encoding. A proxy logs a full URL.
    pub path: String,
    /// That of the response.
    pub status: u16,
}

impl<'a> Request<'a> {
    /// Reads `address identity user [time] "method path version" status`, and ignores what follows.
    pub fn parse(line: &'a str) -> Option<Self> {
        let (client, rest) = line.trim_start().split_once(" [")?;
        let (time, rest) = rest.split_once("] \"")?;
        let (request, rest) = split_at_quote(rest)?;
        let (address, user) = parse_client(client)?;
        let (method, target) = request.split_once(' ')?;
        let path = target.rsplit_once(" HTTP/").map_or(target, |(path, _)| path);
        let status = rest.split_whitespace().next()?.parse().ok()?;
        let is_method = !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_uppercase());
        if !is_method || path.is_empty() || !(100..1000).contains(&status) {
            return None;
        }
        Some(Self { address, user, time: parse_time(time)?, method, path: unescape(path), status })
    }

    /// Whether the client asked for a file and got it, or was told that its copy is current.
    pub fn is_read(&self) -> bool {
        self.method == "GET" && matches!(self.status, 200..300 | 304)
    }
}

/// The name in a library that a URL or a path stands for. It has no first `/`, no fragment and no
/// percent-encoding, and keeps its query.
pub fn name_of(text: &str) -> String {
    let text = text.split_once('#').map_or(text, |(before, _)| before);
    let path = match text.split_once("://") {
        Some((scheme, rest)) if scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
            &rest[rest.find(['/', '?']).unwrap_or(rest.len())..]
        }
        _ => text,
    };
    let path = path.strip_prefix('/').unwrap_or(path);
    percent_decode_str(path).decode_utf8().unwrap_or(path.into()).into_owned()
}

/// The address and the user.
fn parse_client(text: &str) -> Option<(&str, Option<&str>)> {
    let (mut address, rest) = text.split_once(' ')?;
    let (identity, mut user) = rest.split_once(' ')?;
    // Apache's `vhost_combined` has the server's name in front.
    if let Some(rest) = user.strip_prefix("- ") {
        (address, user) = (identity, rest);
    }
    Some((address, Some(user).filter(|user| !matches!(*user, "-" | "\"\""))))
}

/// Reads a time such as `01/Mar/2024:13:05:09 +0100`.
pub fn parse_time(text: &str) -> Option<u64> {
    let (day, rest) = text.split_once('/')?;
    let (month, rest) = rest.split_once('/')?;
    let (year, rest) = rest.split_once(':')?;
    let (clock, zone) = rest.split_once(' ')?;
    let month = 1 + MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))?;
    let local = humantime::parse_rfc3339(&format!("{year}-{month:02}-{day:0>2}T{clock}Z")).ok()?;
    let zone = i64::from(zone.parse::<i16>().ok()?);
    let ahead = zone / 100 * 3600 + zone % 100 * 60;
    local.duration_since(UNIX_EPOCH).ok()?.as_secs().checked_add_signed(-ahead)
}

/// What comes before and after the first `"` that has no backslash to escape it.
fn split_at_quote(text: &str) -> Option<(&str, &str)> {
    let mut is_escaped = false;
    for (index, byte) in text.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return Some((&text[..index], &text[index + 1..]));
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    None
}

/// Undoes a server's `\"` and `\\`, and turns its `\xC3` into `%C3`.
fn unescape(text: &str) -> String {
    let mut path = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => path.extend(characters.next().map(|next| if next == 'x' { '%' } else { next })),
            _ => path.push(character),
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMON: &str =
        r#"192.0.2.7 - - [01/Mar/2024:00:00:09 +0000] "GET /a%20b?c HTTP/1.1" 200 5"#;

    #[test]
    fn common_and_combined_lines_are_read() {
        let expected = Some(Request {
            address: "192.0.2.7",
            user: None,
            time: 1_709_251_209,
            method: "GET",
            path: "/a%20b?c".to_owned(),
            status: 200,
        });
        for line in [
            COMMON.to_owned(),
            format!(r#"{COMMON} "-" "Browser [en] \"x\"""#),
            format!("site.example:443 {COMMON}"),
            COMMON.replace(" HTTP/1.1", ""),
            COMMON.replace("00:00:09 +0000", "05:30:09 +0530"),
            COMMON.replace("01/Mar/2024:00:00:09 +0000", "29/Feb/2024:20:30:09 -0330"),
        ] {
            assert_eq!(Request::parse(&line), expected, "{line}");
        }
    }

    #[test]
    fn users_and_escapes_are_read() {
        let line =
            r#"::1 - desk 4 [01/Mar/2024:00:00:09 +0000] "GET /\"caf\xC3\xA9\\ HTTP/2.0" 304 -"#;
        let request = Request::parse(line).unwrap();
        assert_eq!((request.address, request.user), ("::1", Some("desk 4")));
        assert_eq!(name_of(&request.path), "\"café\\");
        assert!(request.is_read());
    }

    #[test]
    fn broken_lines_are_refused() {
        for (good, bad) in [
            ("Mar", "Mär"),
            ("01/Mar", "31/Feb"),
            ("2024", "1969"),
            ("+0000", "+99999"),
            ("GET /a%20b?c HTTP/1.1", "-"),
            ("GET", r"\x16\x03"),
            (" 200 ", " 20 "),
            (" - - ", " "),
        ] {
            assert_eq!(Request::parse(&COMMON.replace(good, bad)), None, "{bad}");
        }
        for length in 0..COMMON.len() - " 5".len() {
            assert_eq!(Request::parse(&COMMON[..length]), None);
        }
    }

    #[test]
    fn urls_and_paths_become_names() {
        for (text, name) in [
            ("https://site.example:8080/wiki/Caf%C3%A9#top", "wiki/Café"),
            ("HTTP://site.example", ""),
            ("http://site.example?page=2", "?page=2"),
            ("/menu.js?ver=2%2B", "menu.js?ver=2+"),
            ("/go?to=http://site.example/", "go?to=http://site.example/"),
            ("notes/", "notes/"),
            ("C%23+D", "C#+D"),
            ("100%.txt", "100%.txt"),
            ("/caf%E9", "caf%E9"),
        ] {
            assert_eq!(name_of(text), name);
        }
    }
}
