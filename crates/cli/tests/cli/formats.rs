//! Stored files. Those in `samples` were written by a released mupir, and must never change.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use mupir_client::Cache;
use mupir_server::ServedLibrary;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::packing::assert_holds_folder;
use crate::shards::front;
use crate::support::{Lab, Server, dbs};

const LIBRARY_1: &[u8] = include_bytes!("samples/v1.pack");
/// User 2 of 3 with two segments, for two databases.
const CACHES_1: [&[u8]; 3] = [
    include_bytes!("samples/v1-aligned.cache"),
    include_bytes!("samples/v1-compact.cache"),
    include_bytes!("samples/v1-product.cache"),
];

/// Two size classes: the 32 files in `large`, and the 32 in `small`.
const LIBRARY_2: &[u8] = include_bytes!("samples/v2.pack");
/// User 2 on a grid, and sealed on an array that is given cell by cell.
const CACHES_2: [&[u8]; 2] =
    [include_bytes!("samples/v2-grid.cache"), include_bytes!("samples/v2-sealed.cache")];

/// The same files as `LIBRARY_1`, with `noise` and `copy`. It is compressed, has messages of 256 bytes,
/// and withholds `*.tmp`.
const LIBRARY_3: &[u8] = include_bytes!("samples/v3.pack");

/// User 2 on two segments, and sealed with a segment that is sent whole. The last two are what release
/// 005ef8a plans for the same users and memory.
const CACHES_3: [&[u8]; 4] = [
    include_bytes!("samples/v3-compact.cache"),
    include_bytes!("samples/v3-sealed.cache"),
    include_bytes!("samples/v3-compact-005ef8a.cache"),
    include_bytes!("samples/v3-sealed-005ef8a.cache"),
];

/// User 2 for four databases, of which two may collude and one may fail, and the servers that it remembers.
const THRESHOLD_CACHES_3: [&[u8]; 2] = [
    include_bytes!("samples/v3-threshold.cache"),
    include_bytes!("samples/v3-threshold-005ef8a.cache"),
];
const SERVERS_1: &str = include_str!("samples/v1.servers");

/// Shard 2/2 of `LIBRARY_2`.
const SHARD_1: &[u8] = include_bytes!("samples/v1.shard");

/// For the small class of the sealed cache of version 2, and for the sealed cache of version 3.
const TICKET_1: &[u8] = include_bytes!("samples/v1.ticket");
const TICKET_2: &[u8] = include_bytes!("samples/v2.ticket");
/// The bytes of a ticket that tie it to its file.
const STAMP: Range<usize> = 12..44;

fn files() -> [(&'static str, Vec<u8>); 5] {
    let text = |word: &str, count| word.repeat(count).into_bytes();
    [
        ("a.txt", text("alpha\n", 200)),
        ("b/c.txt", text("gamma\n", 150)),
        ("b/é", text("é\n", 70)),
        ("d", text("delta", 220)),
        ("empty", vec![]),
    ]
}

#[test]
fn version_1_files_open_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_1);
    let servers = lab.databases::<2>();
    for cache in CACHES_1 {
        lab.write("cache", cache);
        Cache::open(lab.path("cache")).unwrap().verify().unwrap();
        for (name, bytes) in files() {
            let outcome = lab.run(&format!("get {name} {} --cache cache -o -", dbs(&servers)));
            assert!(
                outcome.status.success() && outcome.stdout == bytes,
                "{name}: {}",
                outcome.stderr
            );
        }
    }
}

#[test]
fn version_2_files_open_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_2);
    let servers = lab.databases::<2>();
    for (cache, tickets) in CACHES_2.into_iter().zip(["", "--tickets 32"]) {
        lab.write("cache", cache);
        Cache::open(lab.path("cache")).unwrap().verify().unwrap();
        lab.run(&format!("prefetch {} --cache cache {tickets}", dbs(&servers))).ok();
        assert!(lab.read("cache") == cache);
        lab.run(&format!("get large small {} --cache cache -o out --force", dbs(&servers))).ok();
        for (folder, size) in [("large", 4200), ("small", 40)] {
            for number in 0..32 {
                let file = lab.read(&format!("out/{folder}/{number}"));
                assert_eq!(file, vec![number; size + usize::from(number)]);
            }
        }
    }
}

#[test]
fn version_1_files_are_the_start_of_an_update() {
    let lab = Lab::new();
    files().iter().for_each(|(name, bytes)| lab.write(&format!("lib/{name}"), bytes));
    lab.write("lib/new", b"new");
    lab.write("lib.pack", LIBRARY_1);
    lab.run("pack lib -o lib.pack --from lib.pack").ok();
    let servers = lab.databases::<2>();
    for cache in CACHES_1 {
        lab.write("cache", cache);
        lab.run(&format!("get new d {} --cache cache --refresh -o out --force", dbs(&servers)))
            .ok();
        lab.assert_is("out/new", "new");
        lab.assert_is("out/d", "d");
    }
}

#[test]
fn version_3_files_open_whole_and_are_the_start_of_an_update() {
    let lab = Lab::new();
    files().iter().for_each(|(name, bytes)| lab.write(&format!("lib/{name}"), bytes));
    lab.write("lib/noise", &Vec::from_iter((0..700_u32).map(|index| (index.pow(3) % 701) as u8)));
    lab.write("lib/copy", &lab.read("lib/a.txt"));
    lab.write("lib.pack", LIBRARY_3);
    let manifest = assert_holds_folder(&lab);
    let entry = |name| manifest.find(name).unwrap().unwrap();
    assert!(entry("copy").is_compressed && entry("copy").place() == entry("a.txt").place());
    assert_eq!(manifest.root().pieces(&entry("noise")).len(), 3);

    let servers = lab.databases::<2>();
    lab.run(&format!("get . {} -o out", dbs(&servers))).ok();
    for entry in manifest.entries().flatten() {
        lab.assert_is(&format!("out/{}", entry.name), &entry.name);
    }
    lab.write("lib/withheld.tmp", b"secret");
    lab.run("pack lib -o next.pack --from lib.pack").ok();
    assert!(lab.read("next.pack") == LIBRARY_3);
}

#[test]
fn caches_of_version_3_open_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_3);
    let servers = lab.databases::<2>();
    for cache in CACHES_3 {
        lab.write("cache", cache);
        Cache::open(lab.path("cache")).unwrap().verify().unwrap();
        lab.run(&format!("prefetch {} --cache cache", dbs(&servers))).ok();
        assert!(lab.read("cache") == cache);
        lab.run(&format!("get d {} --cache cache --force", dbs(&servers))).ok();
        assert_eq!(lab.read("d"), "delta".repeat(220).as_bytes());
    }
}

#[test]
fn a_threshold_cache_opens_whole_and_finds_the_servers_beside_it() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_3);
    let servers = lab.databases::<4>();
    let moved = |text: String, (port, server): (u32, &Server)| {
        text.replace(&format!("127.0.0.1:{port}\""), &format!("{server}\""))
    };
    lab.write("cache.servers", (7101..).zip(&servers).fold(SERVERS_1.into(), moved).as_bytes());
    for cache in THRESHOLD_CACHES_3 {
        lab.write("cache", cache);
        Cache::open(lab.path("cache")).unwrap().verify().unwrap();
        lab.run("get d --cache cache --force").ok();
        assert_eq!(lab.read("d"), "delta".repeat(220).as_bytes());
    }
}

#[test]
fn a_shard_of_version_1_is_served_beside_one_of_today() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_2);
    lab.write("shard", SHARD_1);
    let shards = [lab.server("serve lib.pack --shard 1/2"), lab.server("serve shard")];
    let servers = [front(&lab, &shards, ""), lab.server("serve lib.pack")];
    lab.run(&format!("get large {} -o out", dbs(&servers))).ok();
    for number in 0..32 {
        assert_eq!(
            lab.read(&format!("out/large/{number}")),
            vec![number; 4200 + usize::from(number)]
        );
    }
}

/// Each sample takes the place of one of just as many new tickets as the file needs.
#[test]
fn tickets_of_each_version_seal_a_request() {
    for (library, cache, sample, tickets, name, file) in [
        (LIBRARY_2, CACHES_2[1], TICKET_1, 1, "small/3", vec![3; 43]),
        (LIBRARY_3, CACHES_3[1], TICKET_2, 4, "d", "delta".repeat(220).into_bytes()),
    ] {
        let lab = Lab::new();
        lab.write("lib.pack", library);
        lab.write("cache", cache);
        let servers = lab.databases::<2>();
        lab.run(&format!("prefetch {} --cache cache --tickets {tickets}", dbs(&servers))).ok();

        let paths =
            lab.names("cache.tickets").into_iter().map(|one| format!("cache.tickets/{one}"));
        let path = paths.min_by_key(|path| lab.read(path).len()).unwrap();
        let mut ticket = sample.to_vec();
        ticket[STAMP].copy_from_slice(&lab.read(&path)[STAMP]);
        std::fs::write(lab.path(&path), ticket).unwrap();

        lab.run(&format!("get {name} {} --cache cache -o got", dbs(&servers))).ok();
        assert_eq!(lab.read("got"), file);
        lab.assert_no(&path);
    }
}

/// Operators on different releases must still reach one library id.
#[test]
fn packing_gives_the_bytes_of_version_1() {
    let lab = Lab::new();
    files().iter().for_each(|(name, bytes)| lab.write(&format!("lib/{name}"), bytes));
    lab.run("pack lib -o lib.pack").ok();
    assert!(lab.read("lib.pack") == LIBRARY_1);
}

#[test]
fn packing_in_size_classes_gives_the_bytes_of_version_2() {
    let lab = Lab::new();
    for (folder, size) in [("large", 4200), ("small", 40)] {
        for number in 0..32 {
            lab.write(&format!("lib/{folder}/{number}"), &vec![number; size + usize::from(number)]);
        }
    }
    lab.run("pack lib -o lib.pack --size-classes").ok();
    assert!(lab.read("lib.pack") == LIBRARY_2);
}

#[test]
fn no_changed_cut_or_extended_file_passes_as_whole() {
    let mut rng = StdRng::seed_from_u64(6);
    let mut spoil = |good: &[u8]| {
        let (mut bytes, reach) = (good.to_vec(), if rng.random() { 400 } else { good.len() });
        let at = rng.random_range(0..reach);
        match rng.random_range(0..4) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, rng.random()),
            _ => bytes[at] ^= rng.random_range(1..=255),
        }
        Bytes::from(bytes)
    };
    for round in 0..5000 {
        assert!(ServedLibrary::open(spoil(LIBRARY_1), &|_, _| ()).is_err());
        let cache = Cache::parse(Path::new(""), spoil(CACHES_1[round % 3]));
        assert!(!cache.is_ok_and(|cache| cache.verify().is_ok()));
    }
    for round in 0..500 {
        assert!(ServedLibrary::open(spoil(LIBRARY_2), &|_, _| ()).is_err());
        assert!(ServedLibrary::open(spoil(LIBRARY_3), &|_, _| ()).is_err());
        let cache = Cache::parse(Path::new(""), spoil(CACHES_2[round % 2]));
        assert!(!cache.is_ok_and(|cache| cache.verify().is_ok()));
    }
}
