//! Which files of a library are read most, from a list of names or an access log.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::access_log::{BadLines, Line, Lines, Request, name_of};
use crate::error::PackError;

/// A file is a log if one of its first so many lines is a log's.
const SAMPLE_LINES: usize = 100;

/// How files start that gzip, zstd, xz and zip made. A spreadsheet's own format is a zip file.
pub const COMPRESSED: [&[u8]; 4] = [b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zX", b"PK\x03\x04"];

/// The names in a list or a log.
#[derive(Debug)]
pub struct Popular {
    /// Most read first, and each once. Two may still turn out to spell the same file.
    pub names: Vec<Name>,
    /// What was left out as unreadable.
    pub bad_lines: BadLines,
}

/// One popular file.
#[derive(Debug)]
pub struct Name {
    /// What the library may call it, likeliest first. There is at least one.
    pub spellings: Vec<String>,
}

/// Why a file gave no names.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum PopularError {
    #[error("it has no names; give UTF-8 text with a name on each line, or an access log")]
    NoNames,
    #[error("it is an access log with no successful GET; give a log of files that were read")]
    NoReads,
    #[error("it is compressed, or a spreadsheet; decompress it, or save it as CSV")]
    Compressed,
}

impl Popular {
    /// Reads a list of names, most read first or with their counts, or an access log.
    pub fn read(path: &Path) -> Result<Self, PackError> {
        let cannot_read = |error| PackError::Read(path.to_owned(), error);
        let refuse = |error| Err(PackError::Popular(path.to_owned(), error));
        let mut file = File::open(path).map_err(cannot_read)?;
        let mut start = Vec::new();
        file.by_ref().take(4).read_to_end(&mut start).map_err(cannot_read)?;
        if COMPRESSED.iter().any(|magic| start.starts_with(magic)) {
            return refuse(PopularError::Compressed);
        }
        let mut lines = Lines::new(start.as_slice().chain(file)).map_err(cannot_read)?;
        let sample: io::Result<Vec<_>> = lines.by_ref().take(SAMPLE_LINES).collect();
        let sample = sample.map_err(cannot_read)?;
        let is_log = sample.iter().any(|line| Request::parse(&line.text).is_some());
        let lines = sample.into_iter().map(Ok).chain(lines);
        let popular =
            if is_log { from_log(lines) } else { from_list(lines) }.map_err(cannot_read)?;
        if popular.names.is_empty() {
            return refuse(if is_log { PopularError::NoReads } else { PopularError::NoNames });
        }
        Ok(popular)
    }
}

impl Name {
    /// A server may have ignored the query, and answers for a folder with its index.
    pub fn from_url(name: &str) -> Self {
        let mut this = Self { spellings: Vec::new() };
        this.add_url(name);
        this
    }

    /// A URL or a path from the root is likely encoded, and anything else is likely a name as it stands.
    pub fn from_text(text: &str) -> Self {
        let mut this = Self { spellings: Vec::new() };
        if text.starts_with('/') || text.contains("://") {
            this.add_url(&name_of(text));
        }
        this.add(text.strip_prefix('/').unwrap_or(text));
        this.add_url(&name_of(text.strip_prefix("./").unwrap_or(text)));
        this
    }

    fn add_url(&mut self, name: &str) {
        let path = name.split_once('?').map_or(name, |(path, _)| path);
        self.add(name);
        self.add(path);
        if path.is_empty() || path.ends_with('/') {
            self.add(&format!("{path}index.html"));
        }
    }

    fn add(&mut self, spelling: &str) {
        if !spelling.is_empty() && !self.spellings.iter().any(|known| known == spelling) {
            self.spellings.push(spelling.to_owned());
        }
    }
}

/// Ranks by the count of reads, and then by name.
fn from_log(lines: impl Iterator<Item = io::Result<Line>>) -> io::Result<Popular> {
    let mut bad_lines = BadLines::default();
    let mut counts = HashMap::<String, u64>::new();
    for line in lines {
        let line = line?;
        match Request::parse(&line.text) {
            Some(request) if request.is_read() => {
                *counts.entry(name_of(&request.path)).or_default() += 1;
            }
            Some(_) => {}
            None => bad_lines.add(line),
        }
    }
    let mut ranked: Vec<_> =
        counts.into_iter().map(|(name, count)| (Reverse(count), name)).collect();
    ranked.sort_unstable();
    let names = ranked.iter().map(|(_, name)| (Name::from_url(name), 0));
    Ok(Popular { names: rank(names), bad_lines })
}

/// Ranks by the counts if most lines have one, and otherwise keeps the order.
fn from_list(lines: impl Iterator<Item = io::Result<Line>>) -> io::Result<Popular> {
    let mut bad_lines = BadLines::default();
    let mut texts = Vec::new();
    for line in lines {
        let line = line?;
        if line.text.contains(is_unreadable) {
            bad_lines.add(line);
        } else if !line.text.trim_matches([',', ';', '"', ' ', '\t']).is_empty() {
            texts.push(line.text.trim().to_owned());
        }
    }
    let mut rows: Vec<_> = texts.iter().map(|text| (text, Counted::parse(text))).collect();
    if let [(first, None), (_, Some(second)), ..] = &rows[..]
        && second.separator.is_some_and(|separator| fields(first, separator).len() > 1)
    {
        // The names of the columns.
        rows.remove(0);
    }
    let counts = rows.iter().filter_map(|(_, counted)| Some(counted.as_ref()?.count));
    let is_table = 2 * counts.clone().count() > rows.len();
    let has_ranks = counts.zip(1..).all(|(count, rank)| count == rank);

    let mut names = Vec::new();
    for (text, counted) in rows {
        let whole = Name::from_text(&unquote(text));
        let Some(counted) = counted else {
            names.push((whole, 0));
            continue;
        };
        let column = Name::from_text(&counted.name);
        let (mut name, other) = if is_table { (column, whole) } else { (whole, column) };
        other.spellings.iter().for_each(|spelling| name.add(spelling));
        names.push((name, if is_table && !has_ranks { counted.count } else { 0 }));
    }
    Ok(Popular { names: rank(names), bad_lines })
}

fn is_unreadable(character: char) -> bool {
    character == char::REPLACEMENT_CHARACTER || (character.is_control() && character != '\t')
}

/// Joins the names whose likeliest spelling is the same, and sorts by count. Ties keep their order.
fn rank(names: impl IntoIterator<Item = (Name, u64)>) -> Vec<Name> {
    let mut places = HashMap::new();
    let mut joined: Vec<(Name, u64)> = Vec::new();
    for (name, count) in names {
        let place = *places.entry(name.spellings[0].clone()).or_insert(joined.len());
        match joined.get_mut(place) {
            Some((known, total)) => {
                name.spellings.iter().for_each(|spelling| known.add(spelling));
                *total = total.saturating_add(count);
            }
            None => joined.push((name, count)),
        }
    }
    joined.sort_by_key(|(_, count)| Reverse(*count));
    joined.into_iter().map(|(name, _)| name).collect()
}

/// A line that may be a name and its count.
struct Counted {
    name: String,
    count: u64,
    /// What is between its columns, unless it is as `uniq -c` writes it.
    separator: Option<char>,
}

impl Counted {
    fn parse(text: &str) -> Option<Self> {
        if let Some((count, name)) = text.split_once(' ')
            && let Some(count) = parse_count(count)
        {
            return Some(Self { name: unquote(name.trim()), count, separator: None });
        }
        ['\t', ',', ';'].into_iter().find_map(|separator| Self::from_columns(text, separator))
    }

    /// The name is the first column that is no number. The count follows it, or else comes before it.
    fn from_columns(text: &str, separator: char) -> Option<Self> {
        let fields = fields(text, separator);
        let place = fields.iter().position(|field| parse_count(field).is_none()).unwrap_or(0);
        let mut others = fields[place + 1..].iter().chain(fields[..place].iter().rev());
        let count = others.find_map(|field| parse_count(field))?;
        Some(Self { name: fields[place].clone(), count, separator: Some(separator) })
    }
}

/// The `01` of `01 Overture.ogg` is no count.
fn parse_count(text: &str) -> Option<u64> {
    text.parse().ok().filter(|count: &u64| count.to_string() == text)
}

/// The columns of a line of CSV. There is at least one.
pub fn fields(text: &str, separator: char) -> Vec<String> {
    let mut is_quoted = false;
    let ends_field = |character| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    };
    text.split(ends_field).map(|field| unquote(field.trim())).collect()
}

fn unquote(text: &str) -> String {
    match text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl AsRef<[u8]>) -> Result<Popular, PackError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Popular::read(file.path())
    }

    fn likeliest(popular: &Popular) -> Vec<&str> {
        popular.names.iter().map(|name| name.spellings[0].as_str()).collect()
    }

    #[test]
    fn a_list_is_read_however_it_was_saved() {
        for text in [
            "z.html\nb, c\né\n",
            "\u{feff}z.html\r\n\r\n  b, c \r\nz.html\r\né",
            "/z.html#top\nhttps://site.example/b,%20c\n/%C3%A9\n/é\n",
            "\"z.html\"\n\"b, c\"\n\"é\"\n\"\"\n",
            "      7 /b,%20c\n      3 é\n    120 z.html\n",
            "page,views\né,3\n\"b, c\",7\nz.html,4\n/z.html,4\n,\n",
            "views;page\n3;é\n7;b, c\n120;z.html\n",
            "é\t3\nb, c\t7\nz.html\t120\n",
            "1,z.html\n2,\"b, c\"\n3,é\n",
            "rank,page,views\n1,z.html,120\n2,\"b, c\",7\n3,é,3\n",
        ] {
            let popular = read(text).unwrap();
            assert_eq!(likeliest(&popular), ["z.html", "b, c", "é"], "{text}");
            assert_eq!(popular.bad_lines.count, 0);
        }
    }

    #[test]
    fn a_line_keeps_each_of_its_readings() {
        let popular =
            read("a%20b\n1984 in sailing\n/50%25\nC# notes\n/\n./d/\n01 Tide.ogg").unwrap();
        let spellings: Vec<_> = popular.names.iter().map(|name| name.spellings.join("|")).collect();
        let expected = [
            "a%20b|a b",
            "1984 in sailing|in sailing",
            "50%|50%25",
            "C# notes|C",
            "index.html",
            "./d/|d/|d/index.html",
            "01 Tide.ogg",
        ];
        assert_eq!(spellings, expected);
    }

    fn log_line(request: &str, status: u16) -> String {
        format!("192.0.2.7 - - [01/Mar/2024:00:00:09 +0000] \"{request} HTTP/1.1\" {status} 5\n")
    }

    #[test]
    fn a_log_is_ranked_by_its_successful_gets() {
        let log = [
            "cut off\" 200 5\n".to_owned(),
            log_line("GET /b.css?v=2", 200),
            log_line("GET /a", 206),
            log_line("GET /z%20z", 200),
            log_line("GET http://site.example/z%20z", 304),
            log_line("GET /missing", 404).repeat(SAMPLE_LINES),
            log_line("POST /form", 200),
            log_line("HEAD /b.css?v=2", 200),
            "noise\n".to_owned(),
        ];
        let popular = read(log.concat()).unwrap();
        assert_eq!(likeliest(&popular), ["z z", "a", "b.css?v=2"]);
        assert_eq!(popular.names[2].spellings, ["b.css?v=2", "b.css"]);
        assert_eq!((popular.bad_lines.count, popular.bad_lines.first.unwrap().number), (2, 1));
    }

    #[test]
    fn unreadable_lines_of_a_list_are_counted() {
        let popular = read(b"a\n\ncaf\xe9\nb\x1b\nc").unwrap();
        assert_eq!(likeliest(&popular), ["a", "c"]);
        assert_eq!((popular.bad_lines.count, popular.bad_lines.first.unwrap().number), (2, 3));
    }

    #[test]
    fn a_file_with_no_names_is_refused() {
        for (bytes, cause) in [
            (&b"\r\n"[..], "has no names"),
            (b"\x1f\x8b\x08\0\nabc", "is compressed"),
            (log_line("GET /a", 404).as_bytes(), "no successful GET"),
        ] {
            let error = read(bytes).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
