//! A made-up encyclopedia of any size, which is generated as it is read.

use std::fmt::Write;

use mupir_pack::{About, Collection, Item, ItemKind, PackError, Put};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

const BATCH_PAGES: u64 = 1000;
/// English Wikipedia has about so many redirects for so many pages.
const REDIRECTS_AND_PAGES: (u64, u64) = (13, 7);
/// A title starts with two words, each of which gives so many bits of its number.
const WORD_BITS: u32 = 13;
const WORDS: usize = 1 << 15;
const SYLLABLES: [&str; 32] = [
    "ba", "ce", "di", "fo", "gu", "ha", "je", "ki", "lo", "mu", "na", "pe", "ri", "so", "tu", "va",
    "bre", "cha", "dor", "fin", "gal", "hum", "kel", "lis", "mar", "nor", "pol", "qui", "ras",
    "sen", "tho", "wen",
];
/// It is a prime, so that its multiples visit every number once.
const SCATTER: u64 = 15_485_863;
const DATE: u64 = 1_750_000_000;
const TOP: &str = "<!DOCTYPE html><html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" \
    content=\"width=device-width, initial-scale=1\"><link rel=\"stylesheet\" href=\"style.css\"></head>\
    <body class=\"article\"><main id=\"content\">";
const BOTTOM: &str =
    "</main><footer>This page is generated for a benchmark.</footer></body></html>";

/// The name of the file that only an updated encyclopedia has.
pub(super) const NEW_FILE: &str = "Late_addition";

pub(super) struct Encyclopedia {
    pages: u64,
    has_new_file: bool,
    words: Vec<String>,
    /// Numbers of words, each about as often as Zipf's law has it.
    by_use: Vec<u16>,
}

impl Encyclopedia {
    pub(super) fn new(pages: u64, has_new_file: bool) -> Self {
        let word = |number: usize| [0, 5, 10].map(|shift| SYLLABLES[number >> shift & 31]).concat();
        let steps = 1 << 16;
        let used =
            |step: u32| ((WORDS as f64).powf(f64::from(step) / f64::from(steps)) - 1.0) as u16;
        Self {
            pages,
            has_new_file,
            words: (0..WORDS).map(word).collect(),
            by_use: (0..steps).map(used).collect(),
        }
    }

    /// The page that is read most after `rank` others.
    pub(super) fn ranked(&self, rank: u64) -> u64 {
        rank * SCATTER % self.pages
    }

    /// The pages have the first numbers, and the redirects the rest.
    pub(super) fn title(&self, number: u64) -> String {
        let scattered = (number * SCATTER) as usize % (1 << (2 * WORD_BITS));
        let [first, second] = [scattered >> WORD_BITS, scattered % (1 << WORD_BITS)];
        let mut title = format!("{} {}", self.words[first], self.words[second]);
        if number.is_multiple_of(3) {
            write!(title, " {}", self.words[number as usize % WORDS]).unwrap();
        }
        title[..1].make_ascii_uppercase();
        title
    }

    pub(super) fn name(&self, number: u64) -> String {
        self.title(number).replace(' ', "_")
    }

    pub(super) fn page(&self, number: u64) -> String {
        let mut rng = SmallRng::seed_from_u64(number);
        let mut page = format!("{TOP}<h1>{}</h1>", self.title(number));
        for _ in 0..rng.random_range(1..=9) {
            page.push_str("<p>");
            for _ in 0..60 {
                page.push_str(
                    &self.words[usize::from(self.by_use[usize::from(rng.random::<u16>())])],
                );
                page.push(' ');
            }
            let link = self.name(rng.random_range(0..self.pages));
            write!(page, "<a href=\"{link}\">See also</a></p>").unwrap();
        }
        page + BOTTOM
    }

    fn put_page(&self, name: &str, title: &str, page: &str, put: Put<'_>) -> Result<(), PackError> {
        let contents = &page.as_bytes();
        let kind = ItemKind::File { media_type: Some("text/html"), date: DATE, contents };
        put(Item { name, title: Some(title), kind })
    }
}

impl Collection for Encyclopedia {
    fn about(&self) -> About {
        let mut about = About::default();
        about.title = "A generated encyclopedia".to_owned();
        about
    }

    fn batches(&self) -> usize {
        self.pages.div_ceil(BATCH_PAGES) as usize
    }

    fn read(&self, batch: usize, put: Put<'_>) -> Result<(), PackError> {
        let first = batch as u64 * BATCH_PAGES;
        let redirects_before = |page: u64| page * REDIRECTS_AND_PAGES.0 / REDIRECTS_AND_PAGES.1;
        for page in first..self.pages.min(first + BATCH_PAGES) {
            let name = self.name(page);
            self.put_page(&name, &self.title(page), &self.page(page), put)?;
            for redirect in redirects_before(page)..redirects_before(page + 1) {
                let title = self.title(self.pages + redirect);
                let kind = ItemKind::Redirect(&name);
                put(Item { name: &title.replace(' ', "_"), title: Some(&title), kind })?;
            }
        }
        if self.has_new_file && batch == 0 {
            self.put_page(NEW_FILE, "Late addition", &self.page(self.pages), put)?;
        }
        Ok(())
    }
}
