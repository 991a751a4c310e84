//! The catalog, against plain scans of all names.

use std::collections::{BTreeMap, BTreeSet};

use mupir_core::internal::{Catalog, Matches, Named, OnlyHeld, Pattern, Unplaced, at_once, place};
use mupir_core::{Manifest, ManifestError};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use unicode_normalization::UnicodeNormalization;

use crate::support::manifest;

/// Short parts, so that names often differ only in what is forgiven. The last is a Kelvin sign.
const PARTS: [&str; 11] =
    ["a", "b", "a.b", "a0", "a\\b", "é", "e\u{301}", "ée\u{301}", "e\u{301}é", "K", "\u{212a}"];

/// With 64 names or more, it has several size classes.
fn library(names: &BTreeSet<String>) -> Manifest {
    let lengths = [100, 90_000].into_iter().cycle();
    let files =
        names.iter().zip(lengths).map(|(name, length)| Unplaced { name: name.clone(), length });
    manifest(&place(files.collect(), true))
}

fn path(rng: &mut StdRng) -> String {
    Vec::from_iter((0..rng.random_range(1..=3)).map(|_| *PARTS.choose(rng).unwrap())).join("/")
}

fn nfc(name: &str) -> String {
    name.nfc().collect()
}

fn lookup(catalog: &Catalog, typed: &str) -> Option<String> {
    match at_once(catalog.lookup(typed, &OnlyHeld)).unwrap()? {
        Named::File(entry) => Some(entry.name),
        Named::Folder(name) => Some(name),
        Named::Redirect(_) => panic!("a listed library has no redirects"),
    }
}

fn matching(catalog: &Catalog, typed: &str) -> Vec<String> {
    match at_once(catalog.matching(typed, &OnlyHeld)).unwrap() {
        Some(Matches::File(entry)) => vec![entry.name],
        Some(Matches::Expanded(entries)) => entries.into_iter().map(|entry| entry.name).collect(),
        None => Vec::new(),
    }
}

#[test]
fn a_name_is_found_however_its_accents_and_slashes_are_typed() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut found = [0; 3];
    for _ in 0..20 {
        let names = BTreeSet::from_iter((0..100).map(|_| path(&mut rng)));
        let composed = Vec::from_iter(names.iter().map(|name| nfc(name)));
        let library = library(&names);
        let catalog = library.catalog();
        for _ in 0..100 {
            let name = path(&mut rng);
            let folder = nfc(&name) + "/";
            let is_file = composed.contains(&nfc(&name));
            let is_folder = composed.iter().any(|other| other.starts_with(&folder));
            let tidy = nfc(Pattern::new(&name).text());
            if is_folder {
                assert_eq!(nfc(&lookup(catalog, &format!("{name}/")).unwrap()), folder);
            }
            if is_file {
                found[0] += 1;
                let spelled = lookup(catalog, &name).unwrap();
                assert!(spelled == name || !names.contains(&name) && nfc(&spelled) == nfc(&name));
                for typed in [name.clone(), format!("{name}/")] {
                    let file = at_once(catalog.file(&typed, &OnlyHeld)).unwrap().unwrap().name;
                    assert!(nfc(&file) == nfc(&name) || nfc(&file) == tidy);
                    assert_eq!(matching(catalog, &typed), [file]);
                }
            } else if is_folder {
                found[1] += 1;
                assert_eq!(nfc(&lookup(catalog, &name).unwrap()), folder);
            } else if tidy == nfc(&name) {
                found[2] += 1;
                assert_eq!(lookup(catalog, &name), None);
                assert!(matching(catalog, &name).is_empty());
            }
            if composed.contains(&tidy) {
                let typed = format!("./{}", name.replace('/', "\\"));
                assert_eq!(nfc(&lookup(catalog, &typed).unwrap()), tidy);
                assert_eq!(
                    nfc(&at_once(catalog.file(&typed, &OnlyHeld)).unwrap().unwrap().name),
                    tidy
                );
            }
        }
    }
    assert!(found.iter().all(|&count| count > 50), "{found:?}");
}

#[test]
fn a_file_wins_over_a_folder_and_a_folder_over_a_pattern() {
    let names = ["[ab]/x", "a/x", "b*", "bb", "e\u{301}/x", "é/y"].map(String::from);
    let library = library(&names.clone().into());
    let catalog = library.catalog();
    assert_eq!(matching(catalog, "b*"), ["b*"]);
    assert_eq!(matching(catalog, "[ab]"), ["[ab]/x"]);
    assert_eq!(matching(catalog, "[ac]"), ["a/x"]);
    assert_eq!(matching(catalog, "é"), names[4..]);
    assert_eq!(matching(catalog, "."), names);
    assert!(matching(catalog, "").is_empty());
    assert_eq!(lookup(catalog, "").unwrap(), "");
    assert_eq!(catalog.suggestions("?").unwrap(), ["**/?"]);
}

#[test]
fn a_listing_has_each_child_once_at_any_size_of_page() {
    let mut rng = StdRng::seed_from_u64(2);
    let names = BTreeSet::from_iter((0..400).map(|_| path(&mut rng)));
    let library = library(&names);
    assert!(library.root().has_classes());
    for (folder, most) in [("", 1), ("", 4), ("a/", 3), ("é/", 100), ("a/b/", 2), ("none/", 5)] {
        let mut expected = BTreeMap::new();
        for entry in library.entries().flatten() {
            match entry.name.strip_prefix(folder).map(|rest| (rest, rest.find('/'))) {
                Some((rest, Some(slash))) => expected.insert(rest[..=slash].to_owned(), None),
                Some((rest, None)) => expected.insert(rest.to_owned(), Some(entry.length)),
                None => None,
            };
        }
        let mut listed: Vec<(String, Option<u64>)> = Vec::new();
        for _ in 0..=expected.len() {
            let after = listed.last().map_or("", |(name, _)| name);
            let page = at_once(library.catalog().children(folder, after, most, &OnlyHeld)).unwrap();
            assert!(page.len() <= most);
            listed.extend(page.into_iter().map(|child| (child.name, child.length)));
        }
        assert_eq!(listed, Vec::from_iter(expected));
    }
}

#[test]
fn a_listing_of_names_that_are_out_of_order_is_refused() {
    let mut bytes = library(&["a", "b", "c"].map(String::from).into()).bytes().to_vec();
    // The three entries, of 40 bytes each, come just before the names.
    let end = bytes.len() - 3;
    bytes[end - 80..end].rotate_left(40);
    let library = Manifest::open(bytes.into()).unwrap();
    assert_eq!(
        at_once(library.catalog().children("", "", 10, &OnlyHeld)),
        Err(ManifestError::Malformed)
    );
}

/// With a whole table of distances for every name.
fn naive_suggestions(names: &BTreeSet<String>, typed: &str) -> Vec<String> {
    fn ending(name: &str) -> String {
        let skipped = name.chars().count().saturating_sub(48);
        name.trim().chars().skip(skipped).flat_map(char::to_lowercase).collect()
    }
    fn last(name: &str) -> &str {
        name.rsplit('/').next().unwrap()
    }
    fn likeness(name: &str, wanted: &str) -> f64 {
        let length = name.chars().count().max(wanted.chars().count()).max(1);
        let likeness = 1.0 - strsim::osa_distance(name, wanted) as f64 / length as f64;
        if name.starts_with(wanted) && !wanted.is_empty() { likeness.max(0.7) } else { likeness }
    }
    let wanted = ending(Pattern::new(&nfc(typed)).text());
    let mut near: Vec<(f64, &String)> = Vec::new();
    for name in names {
        let end = ending(&nfc(name));
        near.push((likeness(&end, &wanted).max(0.9 * likeness(last(&end), last(&wanted))), name));
    }
    near.retain(|(likeness, _)| *likeness >= 0.6);
    near.sort_by(|a, b| b.0.total_cmp(&a.0));
    near.into_iter().take(3).map(|(_, name)| name.clone()).collect()
}

#[test]
fn suggestions_are_those_of_the_naive_search() {
    let mut rng = StdRng::seed_from_u64(3);
    let words = [
        "docs",
        "Doc",
        "index.html",
        "été",
        "e\u{301}te\u{301}",
        "图书",
        "ab",
        "ba",
        "a-long-name-of-a-folder",
    ];
    let mut names = BTreeSet::new();
    for number in 0..120 {
        let parts =
            Vec::from_iter((0..rng.random_range(1..=5)).map(|_| *words.choose(&mut rng).unwrap()));
        names.insert(parts.join("/") + ["", "1", "-2"][number % 3]);
    }
    let library = library(&names);
    assert!(library.root().has_classes());

    let mut counts = [0; 4];
    for name in names.iter().chain(&names).chain(&names) {
        let mut typed: Vec<char> = name.chars().collect();
        for _ in 0..rng.random_range(1..=6) {
            let place = rng.random_range(0..=typed.len());
            match rng.random_range(0..8) {
                0..=1 if place < typed.len() => drop(typed.remove(place)),
                2..=4 if place + 1 < typed.len() => typed.swap(place, place + 1),
                5 => typed.truncate(place),
                _ => {
                    typed.insert(place, *['a', 'B', 'É', '/', ' ', '书'].choose(&mut rng).unwrap())
                }
            }
        }
        let typed = String::from_iter(typed);
        let suggested = library.catalog().suggestions(&typed).unwrap();
        assert_eq!(suggested, naive_suggestions(&names, &typed), "{typed:?}");
        counts[suggested.len()] += 1;
    }
    assert!(counts.iter().all(|&count| count > 5), "{counts:?}");
}
