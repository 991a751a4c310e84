use std::collections::{BTreeMap, BTreeSet};

use mupir_core::internal::{ClassSize, Unplaced, place, update};
use mupir_core::{Entry, Manifest, Plan, Scheme, Site};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::manifest;

type Files = BTreeMap<String, u64>;

fn unplaced(files: &Files) -> Vec<Unplaced> {
    files.iter().map(|(name, &length)| Unplaced { name: name.clone(), length }).collect()
}

fn named(sizes: impl IntoIterator<Item = u64>) -> Files {
    (0..).zip(sizes).map(|(index, size)| (format!("{index}"), size)).collect()
}

/// Sizes spread over many powers of two, as in a real folder.
fn mixed_size(rng: &mut StdRng) -> u64 {
    let bits = rng.random_range(0..10) + rng.random_range(0..=10);
    rng.random_range(0..1 << bits)
}

/// Every file is there once, in the order of names, and none overlaps another.
fn check(manifest: &Manifest, files: &Files) -> Vec<Entry> {
    let entries: Vec<Entry> = manifest.entries().map(Result::unwrap).collect();
    assert!(entries.iter().map(|entry| (&entry.name, &entry.length)).eq(files));
    let mut places = Vec::from_iter(entries.iter().filter(|entry| entry.length > 0));
    places.sort_by_key(|entry| (entry.class, entry.message, entry.offset));
    for (a, b) in places.iter().zip(&places[1..]) {
        assert!((a.class, a.message) != (b.class, b.message) || a.offset + a.length <= b.offset);
    }
    assert!(
        entries
            .iter()
            .step_by(17)
            .all(|entry| manifest.find(&entry.name) == Ok(Some(entry.clone())))
    );
    entries
}

#[test]
fn a_class_starts_at_a_quarter_of_the_size_once_both_sides_have_enough_files() {
    let classes = |runs: &[(usize, u64)]| {
        let files = named(runs.iter().flat_map(|&(count, size)| vec![size; count]));
        let manifest = manifest(&place(unplaced(&files), true));
        check(&manifest, &files);
        assert_eq!(manifest.version(), manifest.classes().len().min(2) as u32);
        Vec::from_iter(
            manifest.classes().iter().map(|class| (class.files(), class.size().message_bytes)),
        )
    };
    assert_eq!(classes(&[(32, 80_000), (32, 20_000)]), [(32, 80_000), (32, 20_000)]);
    assert_eq!(classes(&[(32, 80_000), (32, 20_001)]), [(64, 80_000)]);
    assert_eq!(classes(&[(32, 80_000), (31, 100)]), [(63, 80_000)]);
    assert_eq!(classes(&[(1, 1 << 30), (70, 9000)]), [(32, 1 << 30), (39, 9000)]);
    assert_eq!(
        classes(&[(40, 99_999), (40, 4096), (40, 10), (40, 0)]),
        [(40, 99_999), (120, 4096)]
    );
}

#[test]
fn updates_keep_unchanged_files_in_place_and_touch_few_messages() {
    for size_classes in [false, true] {
        let mut rng = StdRng::seed_from_u64(16);
        let mut files = named((0..500).map(|_| mixed_size(&mut rng)).chain([1 << 19]));
        let mut old = manifest(&place(unplaced(&files), size_classes));
        for step in 0..200 {
            let before = check(&old, &files);
            let any = |rng: &mut StdRng| before[rng.random_range(0..before.len())].name.clone();
            files.remove(&any(&mut rng));
            files.insert(any(&mut rng), mixed_size(&mut rng));
            files.insert(format!("new-{step}"), mixed_size(&mut rng));

            let new = manifest(&update(&old, unplaced(&files)).unwrap());
            let after = check(&new, &files);
            let moved =
                after.iter().filter(|entry| old.find(&entry.name).unwrap().as_ref() != Some(entry));
            let gone = before
                .iter()
                .filter(|entry| new.find(&entry.name).unwrap().as_ref() != Some(entry));
            let touched = Vec::from_iter(moved.chain(gone));
            assert!(
                touched.len() <= 4
                    && BTreeSet::from_iter(touched.iter().map(|e| &e.name)).len() <= 3
            );
            assert_eq!(manifest(&update(&new, unplaced(&files)).unwrap()).bytes(), new.bytes());
            old = new;
        }
        let bytes = |manifest: &Manifest| {
            manifest.sizes().iter().map(|size| size.bytes()).sum::<u64>() as f64
        };
        let fresh = manifest(&place(unplaced(&files), size_classes));
        assert!(bytes(&old) <= 1.3 * bytes(&fresh), "{} {}", bytes(&old), bytes(&fresh));
    }
}

#[test]
fn a_new_file_takes_the_place_of_a_removed_one_and_a_larger_one_grows_only_the_largest_class() {
    let mut files = named([100, 100, 60, 100]);
    let old = manifest(&place(unplaced(&files), false));
    files.remove("1");
    files.insert("new".into(), 30);
    let new = manifest(&update(&old, unplaced(&files)).unwrap());
    assert_eq!(new.find("new").unwrap().unwrap().message, old.find("1").unwrap().unwrap().message);

    // With more messages than files, only version 2 can hold it.
    let few = Files::from([("2".into(), 60)]);
    let sparse = manifest(&update(&old, unplaced(&few)).unwrap());
    assert_eq!((new.version(), sparse.version(), sparse.messages()), (1, 2, 4));

    let mut files = named([[50_000; 40], [1000; 40]].concat());
    let old = manifest(&place(unplaced(&files), true));
    files.insert("huge".into(), 1 << 20);
    let new = manifest(&update(&old, unplaced(&files)).unwrap());
    check(&new, &files);
    assert_eq!(new.sizes(), [ClassSize { messages: 3, message_bytes: 1 << 20 }, old.sizes()[1]]);
}

#[test]
fn a_plan_is_carried_to_more_messages_with_its_segments() {
    let plan = |messages, scheme| {
        Plan::new(Site::new(messages, 5, 2).unwrap(), scheme, "30%".parse().unwrap(), Some(9000))
            .unwrap()
    };
    let class = |messages, message_bytes| ClassSize { messages, message_bytes };
    for scheme in [Scheme::Compact, Scheme::Aligned, Scheme::Broadcast] {
        let (old, new) = (plan(10, scheme), plan(10, scheme).carried_to(class(20, 9000)).unwrap());
        assert_eq!(
            (new.memory().to_string(), new.cache_bytes()),
            ("6".into(), 2 * old.cache_bytes())
        );
        assert_eq!(Plan::from_bytes(&new.to_bytes()), Some(new));
        assert_eq!(old.carried_to(class(10, 9001)), None);
    }
    assert_eq!(
        plan(2, Scheme::Product).carried_to(class(3, 9000)).map(|plan| plan.parts().len()),
        None
    );
}
