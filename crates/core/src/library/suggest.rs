//! The names that someone may have meant.

use crate::library::error::ManifestError;
use crate::library::index::held::Holding;
use crate::library::names::Names;
use crate::library::pattern::Pattern;
use crate::library::spelling::compose;
use crate::limits;

/// How alike two names must be, from 0 to 1, for one to be suggested.
const NEAR: f64 = 0.6;
/// A name that is alike only without its folders counts for this much less.
const LAST_PART_WEIGHT: f64 = 0.9;
/// A name that starts with what was typed is at least this alike.
const PREFIX_LIKENESS: f64 = 0.7;
const SUGGESTIONS: usize = 3;
/// Names are compared by their last characters only, which bounds the cost of a miss.
const COMPARED_CHARS: usize = 48;
/// A few letters are longer in lower case, and each compared character takes one bit of a word.
const MOST_CHARS: usize = u64::BITS as usize;

/// The names so far that are most like what was typed.
struct Likely {
    /// For a pattern, the one that would match in any folder, and whether that has matched.
    at_any_depth: Option<Pattern>,
    matches_deeper: bool,
    whole: Typed,
    last: Typed,
    /// Room for the name that is being compared.
    ending: Vec<char>,
    best: Vec<(f64, String)>,
}

/// The end of what was typed, ready to be compared with many names.
struct Typed {
    chars: Vec<char>,
    /// For each ASCII character, a bit for each place where `chars` has it.
    ascii_places: [u64; 128],
}

/// The names that are most like `typed`, the best first. For a pattern that would match in some folder,
/// it is the pattern that does.
pub(crate) fn suggestions(names: &Names, typed: &str) -> Result<Vec<String>, ManifestError> {
    let mut likely = Likely::new(typed);
    match names {
        Names::Tables(tables) => {
            for table in tables.iter() {
                for index in 0..table.files {
                    if likely.offer(table.unchecked_name(index)?) {
                        table.entry(index)?;
                    }
                }
            }
        }
        Names::Index(index) => {
            let entries = u64::from(index.outline().files()) + u64::from(index.outline().redirects);
            if index.holding() == Holding::Index && entries <= limits::FILES {
                for entry in names.entries() {
                    likely.offer(&entry?.name);
                }
            }
        }
    }
    Ok(likely.finish())
}

impl Likely {
    fn new(typed: &str) -> Self {
        let pattern = Pattern::new(&compose(typed));
        let mut ending = Vec::new();
        set_to_ending(&mut ending, pattern.text());
        Self {
            at_any_depth: pattern
                .is_wild()
                .then(|| Pattern::new(&format!("**/{}", pattern.text()))),
            matches_deeper: false,
            whole: Typed::new(&ending),
            last: Typed::new(last_part(&ending)),
            ending,
            best: Vec::new(),
        }
    }

    /// Says whether `name` is among the best so far.
    fn offer(&mut self, name: &str) -> bool {
        self.matches_deeper = self.matches_deeper
            || self.at_any_depth.as_ref().is_some_and(|pattern| pattern.matches(name));
        if self.matches_deeper {
            return false;
        }
        set_to_ending(&mut self.ending, &compose(name));
        let of_last_parts = LAST_PART_WEIGHT * self.last.likeness(last_part(&self.ending));
        let likeness = self.whole.likeness(&self.ending).max(of_last_parts);
        // Of names that are equally alike, the one that sorts first is the better.
        let place = self.best.partition_point(|(other_likeness, other)| {
            (*other_likeness, name) > (likeness, other.as_str())
        });
        let is_among_best = likeness >= NEAR && place < SUGGESTIONS;
        if is_among_best {
            self.best.insert(place, (likeness, name.to_owned()));
            self.best.truncate(SUGGESTIONS);
        }
        is_among_best
    }

    fn finish(self) -> Vec<String> {
        match self.at_any_depth {
            Some(pattern) if self.matches_deeper => vec![pattern.text().to_owned()],
            _ => self.best.into_iter().map(|(_, name)| name).collect(),
        }
    }
}

impl Typed {
    fn new(chars: &[char]) -> Self {
        let ascii_places = std::array::from_fn(|code| places(chars, char::from(code as u8)));
        Self { chars: chars.to_vec(), ascii_places }
    }

    /// From 0 to 1.
    fn likeness(&self, name: &[char]) -> f64 {
        let length = name.len().max(self.chars.len()).max(1);
        let likeness = 1.0 - self.edits_to(name) as f64 / length as f64;
        if !self.chars.is_empty() && name.starts_with(&self.chars) {
            likeness.max(PREFIX_LIKENESS)
        } else {
            likeness
        }
    }

    /// How many characters must be added, dropped, changed or swapped with a neighbour to get `name`.
    ///
    /// The usual table of distances has a row for each typed character and a column for each of `name`.
    /// Neighbouring cells differ by at most 1, so a bit for each row says where they rise or fall, and a
    /// whole column takes a few operations on words.
    fn edits_to(&self, name: &[char]) -> usize {
        let Some(last_row) = self.chars.len().checked_sub(1) else { return name.len() };
        let mut edits = self.chars.len();
        let mut rises_down = u64::MAX;
        let mut falls_down = 0;
        // The cells that equal the one above and to the left of them.
        let mut level = 0_u64;
        let mut equal_before = 0;
        for &letter in name {
            let equal = match self.ascii_places.get(letter as usize) {
                Some(&places) => places,
                None => places(&self.chars, letter),
            };
            let swapped = (!level & equal) << 1 & equal_before;
            let carried = (equal & rises_down).wrapping_add(rises_down) ^ rises_down;
            level = carried | equal | falls_down | swapped;
            let rises_across = falls_down | !(level | rises_down);
            let falls_across = level & rises_down;
            edits += (rises_across >> last_row & 1) as usize;
            edits -= (falls_across >> last_row & 1) as usize;

            // The row above the first counts the characters of `name`, so it always rises.
            let rises_above = rises_across << 1 | 1;
            rises_down = falls_across << 1 | !(level | rises_above);
            falls_down = level & rises_above;
            equal_before = equal;
        }
        edits
    }
}

/// A bit for each place where `chars` has `letter`.
fn places(chars: &[char], letter: char) -> u64 {
    let mut places = 0;
    for (place, &other) in chars.iter().enumerate() {
        places |= u64::from(other == letter) << place;
    }
    places
}

/// Puts the compared characters of `name` into `ending`, in lower case.
fn set_to_ending(ending: &mut Vec<char>, name: &str) {
    ending.clear();
    let skipped = name.chars().count().saturating_sub(COMPARED_CHARS);
    for letter in name.trim().chars().skip(skipped) {
        if letter.is_ascii() {
            ending.push(letter.to_ascii_lowercase());
        } else {
            ending.extend(letter.to_lowercase());
        }
    }
    ending.truncate(MOST_CHARS);
}

/// A name without its folders.
fn last_part(name: &[char]) -> &[char] {
    name.rsplit(|&letter| letter == '/').next().unwrap_or(name)
}
