//! Titles as keys of the index, so that a search is a lookup of what they start with.

use std::fmt;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::library::name::is_valid_name;

/// A key has at most so much of a folded title.
const FOLDED_BYTES: usize = 96;
/// A title is cut to this length.
const TITLE_BYTES: usize = 256;
/// A page is found from the start of so many words of its title.
const WORDS: usize = 8;

/// A page that a search has found. It shows a demand, so its `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Title {
    /// Its title, which is untrusted text.
    pub text: String,
    /// Its name in the library.
    pub name: String,
}

/// How a key leads to its page. Of equal keys, the earlier kind comes first.
#[derive(Clone, Copy)]
enum Lead {
    OwnTitle = b'0' as isize,
    Redirect = b'1' as isize,
    LaterWord = b'2' as isize,
}

impl Title {
    pub(crate) fn read(key: &str, value: &[u8]) -> Option<Self> {
        let name = key.splitn(3, '\0').nth(2)?.get(1..).filter(|name| is_valid_name(name))?;
        let text = str::from_utf8(value).ok()?;
        let text = if text.is_empty() { title_of_name(name) } else { text.to_owned() };
        Some(Self { text, name: name.to_owned() })
    }
}

/// Gives `put` each key and value by which the page `name` is found from its `title`.
pub fn page_titles(name: &str, title: &str, mut put: impl FnMut(&str, &str)) {
    let folded = fold(title);
    if folded.is_empty() {
        return;
    }
    let value = if title == title_of_name(name) { "" } else { start_of(title, TITLE_BYTES) };
    put(&key(&folded, Lead::OwnTitle, name), value);
    for (space, _) in folded.match_indices(' ').take(WORDS - 1) {
        put(&key(&folded[space + 1..], Lead::LaterWord, name), value);
    }
}

/// The key by which the `title` of a redirect finds its `target`. Its value is empty.
pub fn redirect_title(target: &str, title: &str) -> Option<String> {
    let folded = fold(title);
    (!folded.is_empty()).then(|| key(&folded, Lead::Redirect, target))
}

/// What the keys start with that a search for `typed` finds, unless nothing is typed.
pub(crate) fn search_prefix(typed: &str) -> Option<String> {
    let folded = fold(typed);
    (!folded.is_empty()).then(|| format!("\0{}", start_of(&folded, FOLDED_BYTES)))
}

fn key(folded: &str, lead: Lead, name: &str) -> String {
    ["\0", start_of(folded, FOLDED_BYTES), "\0", char::from(lead as u8).encode_utf8(&mut [0]), name]
        .concat()
}

/// The words of `text` without case and accents, with one space between them. A text with no word keeps its
/// signs.
fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    if text.is_ascii() {
        text.chars().for_each(|letter| push_folded(&mut folded, letter.to_ascii_lowercase()));
    } else {
        for letter in text.nfkd().flat_map(char::to_lowercase) {
            push_folded(&mut folded, letter);
        }
    }
    folded.truncate(folded.trim_end().len());
    if folded.is_empty() {
        folded.extend(text.chars().filter(|sign| !sign.is_whitespace() && !sign.is_control()));
    }
    folded
}

/// Some letters have a stroke or a form of their own, which no decomposition takes off.
fn push_folded(folded: &mut String, letter: char) {
    match letter {
        'a'..='z' | '0'..='9' => folded.push(letter),
        '\'' | '’' => {}
        'ß' => folded.push_str("ss"),
        'æ' => folded.push_str("ae"),
        'œ' => folded.push_str("oe"),
        'ø' => folded.push('o'),
        'ł' => folded.push('l'),
        'đ' | 'ð' => folded.push('d'),
        'ħ' => folded.push('h'),
        'ı' => folded.push('i'),
        'ς' => folded.push('σ'),
        _ if is_combining_mark(letter) => {}
        _ if letter.is_alphanumeric() => folded.push(letter),
        _ if folded.is_empty() || folded.ends_with(' ') => {}
        _ => folded.push(' '),
    }
}

/// The title that most pages of a wiki have, which so need not be stored.
fn title_of_name(name: &str) -> String {
    let last = name.rsplit('/').find(|part| !part.is_empty()).unwrap_or(name);
    last.strip_suffix(".html").unwrap_or(last).replace('_', " ")
}

/// As much of `text` as fits `bytes`.
fn start_of(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes.min(text.len())).rfind(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

impl fmt::Debug for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Title").finish_non_exhaustive()
    }
}
