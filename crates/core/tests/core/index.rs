//! Indexes that are built by hand: sound ones against a sorted map, and ones that are wrong in one way each.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use mupir_core::internal::{
    ClassSize, FileValue, Holding, Named, OnlyHeld, Outline, Page, PageKind, PageWriter,
    PieceCounts, at_once, put_redirect,
};
use mupir_core::{About, Manifest, ManifestError};
use rand::{RngExt, SeedableRng, rngs::StdRng};

const PAGE_BYTES: usize = 4096;
/// The pages come first, and the directory is the message before this.
const FIRST_FILE: u32 = 90;

/// An index page, with the key and the message that the directory gives it.
struct Listed {
    bound: String,
    message: u32,
    bytes: Vec<u8>,
}

fn file(message: u32, length: u64) -> Vec<u8> {
    let mut value = Vec::new();
    FileValue {
        is_compressed: false,
        message,
        offset: 0,
        length,
        stored_length: length,
        media_type: 0,
        date: 0,
        tag: [0; 8],
    }
    .put(&mut value);
    value
}

fn redirect(target: &str) -> Vec<u8> {
    let mut value = Vec::new();
    put_redirect(&mut value, target);
    value
}

fn page(bound: &str, message: u32, records: &[(&str, Vec<u8>)]) -> Listed {
    let mut writer = PageWriter::default();
    for (key, value) in records {
        assert!(writer.add(key.as_bytes(), value, PAGE_BYTES));
    }
    Listed { bound: bound.to_owned(), message, bytes: writer.bytes().to_vec() }
}

fn open(pages: &[Listed], change: impl FnOnce(&mut Outline)) -> Result<Manifest, ManifestError> {
    let messages = RefCell::new(BTreeMap::new());
    let store = |message: u32, bytes: &[u8]| {
        let mut bytes = bytes.to_vec();
        bytes.resize(PAGE_BYTES, 0);
        let hash = blake3::hash(&bytes).into();
        messages.borrow_mut().insert(message, Bytes::from(bytes));
        Page { message, hash }
    };
    let mut directory = PageWriter::default();
    for Listed { bound, message, bytes } in pages {
        let mut value = Vec::new();
        store(*message, bytes).put(&mut value);
        assert!(directory.add(&PageKind::Index.key(bound.as_bytes()), &value, PAGE_BYTES));
    }
    let mut pieces = PieceCounts::default();
    pieces.add(2);
    let mut outline = Outline {
        size: ClassSize { messages: 100, message_bytes: PAGE_BYTES as u64 },
        pieces,
        redirects: 0,
        file_bytes: 1,
        stored_bytes: 1,
        dictionary_bytes: 0,
        ordered: 0,
        about: About::default(),
        media_types: vec!["text/plain".into()],
        parts: vec![store(FIRST_FILE - 1, directory.bytes())],
    };
    change(&mut outline);
    let root = Manifest::open(outline.encode().into())?;
    root.hold(Holding::Index, |page| messages.borrow().get(&page.message).cloned())
}

#[test]
fn lookups_and_listings_agree_with_a_sorted_map_wherever_the_pages_end() {
    let mut rng = StdRng::seed_from_u64(1);
    let path = |rng: &mut StdRng| {
        let parts = (0..rng.random_range(1..=3))
            .map(|_| ["a", "a.b", "a0", "b", "é"][rng.random_range(0..5)]);
        Vec::from_iter(parts).join("/")
    };
    for _ in 0..30 {
        let lengths = BTreeMap::from_iter((1..=80).map(|length| (path(&mut rng), length)));
        let records = Vec::from_iter(
            lengths.iter().map(|(name, &length)| (&**name, file(FIRST_FILE, length))),
        );
        let chunks = (0..).zip(records.chunks(rng.random_range(1..9)));
        let pages = chunks
            .map(|(message, some)| page(if message == 0 { "" } else { some[0].0 }, message, some));
        let manifest = open(&Vec::from_iter(pages), |_| {}).unwrap();
        let catalog = manifest.catalog();
        assert!(manifest.entries().map(|entry| entry.unwrap().name).eq(lengths.keys().cloned()));
        for _ in 0..50 {
            let name = path(&mut rng);
            let folder = format!("{name}/");
            let below = lengths.keys().filter_map(|other| other.strip_prefix(&folder));
            let mut expected =
                Vec::from_iter(below.map(|rest| rest.split_inclusive('/').next().unwrap()));
            expected.dedup();
            match at_once(catalog.lookup(&name, &OnlyHeld)).unwrap() {
                Some(Named::File(entry)) => assert_eq!(entry.length, lengths[&name]),
                Some(Named::Folder(_)) => {
                    assert!(!lengths.contains_key(&name) && !expected.is_empty())
                }
                _ => assert!(!lengths.contains_key(&name) && expected.is_empty()),
            }
            let children = at_once(catalog.children(&folder, "", 100, &OnlyHeld)).unwrap();
            assert_eq!(Vec::from_iter(children.iter().map(|child| &child.name)), expected);
        }
    }
}

#[test]
fn each_fault_of_an_index_is_named() {
    let sound = || file(FIRST_FILE, 10);
    let cut = Listed { bytes: vec![0, 1, b'a', 0xff, 0x7f], ..page("", 0, &[]) };
    let cases: [(Vec<Listed>, &str); 11] = [
        (vec![page("", 0, &[("b", sound()), ("a", sound())])], "a page is out of order"),
        (
            vec![page("", 0, &[("a", sound()), ("c", sound())]), page("b", 1, &[])],
            "pages are out of order",
        ),
        (vec![page("", 0, &[]), page("c", 1, &[]), page("b", 2, &[])], "out of order"),
        (vec![page("", 0, &[]), page("b", 0, &[])], "two pages overlap"),
        (vec![page("", 0, &[("a", file(FIRST_FILE - 2, 5000))])], "a file and a page overlap"),
        (vec![page("", 100, &[])], "past the last message"),
        (vec![page("a", 0, &[])], "first index page"),
        (vec![page("", 0, &[("a", file(99, 5000))])], "passes a limit"),
        (vec![page("", 0, &[("a", file(FIRST_FILE, u64::MAX))])], "passes a limit"),
        (vec![page("", 0, &[("a", redirect("b")), ("b", redirect("a"))])], "loop"),
        (vec![cut], "passes the end"),
    ];
    for (pages, words) in cases {
        let found = open(&pages, |_| {})
            .and_then(|manifest| at_once(manifest.catalog().file("a", &OnlyHeld)));
        let error = found.expect_err(words).to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_root_past_a_limit_is_refused() {
    let pages = [page("", 0, &[("a", file(FIRST_FILE, 10)), ("b", redirect("a"))])];
    let largest = open(&pages, |outline| outline.size.messages = 1 << 26).unwrap();
    assert_eq!(at_once(largest.catalog().file("b", &OnlyHeld)).unwrap().unwrap().length, 10);
    let changes: [fn(&mut Outline); 5] = [
        |outline| outline.size.messages = (1 << 26) + 1,
        |outline| outline.size.message_bytes = 1 << 40,
        |outline| outline.redirects = 100_000_000,
        |outline| outline.dictionary_bytes = 1 << 30,
        |outline| outline.parts = vec![outline.parts[0]; 20_000],
    ];
    for change in changes {
        assert!(open(&pages, change).is_err());
    }
}
