use std::collections::{BTreeMap, BTreeSet};

use mupir_core::internal::{
    ClassSize, InUse, NotASuccessor, Placement, Succession, Unplaced, auto_message_bytes, place,
    place_in_pieces,
};
use mupir_core::{Entry, LibraryId, Manifest, ManifestError};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::manifest;

type Files = BTreeMap<String, u64>;

fn unplaced(files: &Files) -> Vec<Unplaced> {
    files.iter().map(|(name, &length)| Unplaced { name: name.clone(), length }).collect()
}

fn named(sizes: impl IntoIterator<Item = u64>) -> Files {
    (0..).zip(sizes).map(|(index, size)| (format!("{index}"), size)).collect()
}

fn in_pieces(files: &Files, message_bytes: u64) -> Manifest {
    manifest(&[place_in_pieces(unplaced(files), message_bytes)])
}

/// A file with its old name and size keeps its place.
fn update(old: &Manifest, files: &Files) -> Manifest {
    manifest(&mupir_core::internal::update(old, Vec::new(), unplaced(files)).unwrap())
}

/// What lies where in each message. A cache finds a message by its hash, whatever its number.
fn contents(manifest: &Manifest) -> Vec<Vec<(String, u64, u64, u32)>> {
    let mut messages = vec![Vec::new(); manifest.messages() as usize];
    for entry in manifest.entries().flatten().filter(|entry| entry.length > 0) {
        for (piece, message) in (0..).zip(manifest.root().pieces(&entry)) {
            messages[message as usize].push((
                entry.name.clone(),
                entry.length,
                entry.offset,
                piece,
            ));
        }
    }
    messages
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
    let start = |entry: &Entry| manifest.root().size(entry.class).start_of(entry);
    let mut places = Vec::from_iter(entries.iter().filter(|entry| entry.length > 0));
    places.sort_by_key(|entry| entry.place());
    for (a, b) in places.iter().zip(places.iter().skip(1)) {
        assert!(a.class != b.class || start(a) + a.length <= start(b));
    }
    for entry in &entries {
        let pieces = manifest.root().pieces(entry).len() as u32;
        assert_eq!(u64::from(pieces), entry.length.div_ceil(manifest.message_bytes()).max(1));
        assert!((pieces..=manifest.messages()).contains(&manifest.root().width_for(pieces)));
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
        let root = manifest.root();
        assert_eq!(manifest.lists_classes(), root.has_classes());
        let message_bytes = root.sizes().iter().map(|size| size.message_bytes);
        Vec::from_iter(root.files_by_class().iter().copied().zip(message_bytes))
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

            let new = update(&old, &files);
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
            assert_eq!(update(&new, &files).bytes(), new.bytes());
            old = new;
        }
        let bytes = |manifest: &Manifest| {
            manifest.root().sizes().iter().map(|size| size.bytes()).sum::<u64>() as f64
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
    let new = update(&old, &files);
    assert_eq!(new.find("new").unwrap().unwrap().message, old.find("1").unwrap().unwrap().message);

    // With more messages than files, only version 2 can hold it.
    let few = Files::from([("2".into(), 60)]);
    let sparse = update(&old, &few);
    assert_eq!((new.bytes()[0], sparse.bytes()[0], sparse.messages()), (1, 2, 4));

    let mut files = named([[50_000; 40], [1000; 40]].concat());
    let old = manifest(&place(unplaced(&files), true));
    files.insert("huge".into(), 1 << 20);
    let new = update(&old, &files);
    check(&new, &files);
    assert_eq!(
        new.root().sizes(),
        [ClassSize { messages: 3, message_bytes: 1 << 20 }, old.root().sizes()[1]]
    );
}

#[test]
fn pieces_waste_little_and_an_update_costs_the_files_that_changed() {
    for seed in 0..6 {
        let mut rng = StdRng::seed_from_u64(seed);
        let message_bytes = [1000, 4096, 1 << 16][seed as usize % 3];
        let name =
            |rng: &mut StdRng| format!("{}/{}", rng.random_range(0..30), rng.random::<u32>());
        let mut files: Files = (0..300).map(|_| (name(&mut rng), mixed_size(&mut rng))).collect();
        let mut old = in_pieces(&files, message_bytes);
        for _ in 0..40 {
            let before = check(&old, &files);
            let bytes = old.root().sizes()[0].bytes() as f64;
            assert!(bytes < 1.25 * files.values().sum::<u64>() as f64, "{seed}");

            let any = |rng: &mut StdRng| before[rng.random_range(0..before.len())].name.clone();
            files.remove(&any(&mut rng));
            let mut written = 0;
            for name in [any(&mut rng), name(&mut rng)] {
                let length = mixed_size(&mut rng);
                written += length.div_ceil(message_bytes) as usize;
                files.insert(name, length);
            }
            let new = update(&old, &files);
            let known = BTreeSet::from_iter(contents(&old));
            let messages = contents(&new);
            // Each of the two files that went may have shared one message with others.
            let changed = messages.iter().filter(|message| !known.contains(*message));
            assert!(changed.count() <= written + 2, "{seed}");
            assert!(messages.iter().all(|message| !message.is_empty()));
            assert_eq!(update(&new, &files).bytes(), new.bytes());
            old = new;
        }
    }
}

#[test]
fn the_small_files_of_a_folder_share_messages() {
    let sizes = [10, 200, 30, 400, 50];
    let name = |index: usize| format!("{}/{index}", index % 21);
    let files: Files = (0..105).map(|index| (name(index), sizes[index % 5])).collect();
    let manifest = in_pieces(&files, 1500);
    let folders = check(&manifest, &files)
        .into_iter()
        .map(|entry| (entry.name.split('/').next().unwrap().to_owned(), entry.message));
    assert_eq!(BTreeSet::from_iter(folders).len(), 21);
    assert_eq!(manifest.messages(), 11);
}

#[test]
fn a_further_width_is_kept_once_both_sides_have_enough_files() {
    let widths = |runs: &[(usize, u64)]| {
        let files = named(runs.iter().flat_map(|&(count, pieces)| vec![pieces * 100; count]));
        let manifest = in_pieces(&files, 100);
        check(&manifest, &files);
        manifest.root().widths().to_vec()
    };
    assert_eq!(widths(&[(32, 5), (32, 1)]), [1, 8]);
    assert_eq!(widths(&[(31, 5), (99, 1)]), [8]);
    assert_eq!(widths(&[(99, 5), (31, 1)]), [8]);
    assert_eq!(widths(&[(1, 100), (31, 17), (40, 3), (10, 2), (30, 0)]), [2, 4, 128]);
    assert_eq!(widths(&[(1, 100), (2, 1)]), [102]);
    assert_eq!(widths(&[(3, 0)]), [1]);
    assert_eq!(manifest(&place(unplaced(&named([900, 5])), false)).root().widths(), [1]);
    assert_eq!(
        [0, 1 << 24, (1 << 24) + 1, 10 << 30].map(auto_message_bytes),
        [4096, 4096, 8192, 1 << 17]
    );
}

#[test]
fn entries_that_overlap_or_leave_the_library_are_refused() {
    // File 0 has three messages and a half, and file 1 follows it.
    let spoiled = |spoil: fn(&mut Placement)| {
        let mut class = place_in_pieces(unplaced(&named([350, 50, 100])), 100);
        spoil(&mut class);
        manifest(&[class]).catalog().entries_by_place().map(|entries| entries.len())
    };
    assert_eq!(spoiled(|_| ()), Ok(3));
    let overlap = Err(ManifestError::Overlap("0".into(), "1".into()));
    assert_eq!(spoiled(|class| class.entries[1].offset -= 1), overlap);
    assert_eq!(spoiled(|class| class.entries[1].message = 1), overlap);
    let share = |class: &mut Placement| {
        class.entries[1] = class.entries[0].clone();
        class.entries[1].name = "1".into();
    };
    assert_eq!(spoiled(share), Ok(3));

    let malformed: [fn(&mut Placement); 4] = [
        |class| class.entries[0].message = 2,
        |class| class.entries[1].offset = 100,
        |class| class.entries[1].length = 49,
        // The library has no compression.
        |class| class.entries[1].length = 99,
    ];
    for spoil in malformed {
        assert_eq!(spoiled(spoil), Err(ManifestError::Malformed));
    }

    // The widths follow the manifest's header and six numbers of the table's.
    let mut bytes = in_pieces(&named([350, 100]), 100).bytes().to_vec();
    assert_eq!(std::mem::replace(&mut bytes[40], 2), 4);
    assert_eq!(Manifest::open(bytes.into()).unwrap().find("0"), Err(ManifestError::Malformed));
}

#[test]
fn a_manifest_is_not_hashed_for_an_id_that_its_caller_knows() {
    let bytes = in_pieces(&named([350, 100]), 100).bytes().clone();
    assert_eq!(Manifest::open(bytes.clone()).unwrap().id().0, *blake3::hash(&bytes).as_bytes());
    let given = LibraryId([7; 32]);
    assert_eq!(Manifest::open_with_id(bytes, given).unwrap().id(), given);
}

#[test]
fn a_library_that_may_not_take_the_place_of_another_is_told_why() {
    use NotASuccessor::{MissingAt, NotKnownNewer, Older, Pinned, Unexpected};
    let [old, current, new, other] = [0x11, 0x22, 0x33, 0x44].map(|byte| LibraryId([byte; 32]));
    let check =
        |succession: Succession| [old, current, new, other].map(|id| succession.check(id).err());
    let in_use = |is_pinned, is_held| Succession {
        current: Some(InUse { id: current, is_pinned, is_held }),
        ..Succession::default()
    };
    assert_eq!(check(Succession::default()), [None; 4]);
    assert_eq!(check(in_use(true, false)), [Some(Pinned), None, Some(Pinned), Some(Pinned)]);
    assert_eq!(
        check(Succession { expected: Some("3333"), ..in_use(true, false) }),
        [Some(Unexpected), Some(Unexpected), None, Some(Unexpected)]
    );

    // The second server lies about which is older.
    let lists = &[vec![new, current, old], vec![other, old, new]];
    assert_eq!(
        check(Succession { lists, ..in_use(false, false) }),
        [Some(Older), None, None, None]
    );
    assert_eq!(
        check(Succession { lists, ..in_use(false, true) }),
        [Some(Older), None, None, Some(NotKnownNewer)]
    );
    assert_eq!(
        check(Succession { lists, needs_every_server: true, ..Succession::default() }),
        [None, Some(MissingAt(1)), None, Some(MissingAt(0))]
    );
}
