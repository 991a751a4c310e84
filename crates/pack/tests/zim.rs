//! ZIM archives: those that libzim wrote for `archives/make.py`, and kinds that it no longer writes.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use lzma_rust2::{XzOptions, XzWriter};
use md5::{Digest, Md5};
use mupir_pack::zim::{Archive, is_archive};
use mupir_pack::{Collection, ItemKind, PackError};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const PLAIN: u8 = 1;
const XZ: u8 = 4;
const ZSTD: u8 = 5;
const EXTENDED: u8 = 0x10;

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/archives").join(name)
}

fn open(path: &Path) -> Result<Archive, PackError> {
    Archive::open(path, &|_, _| ())
}

fn assert_refused<T>(result: Result<T, impl ToString>, cause: &str) {
    let error = result.err().unwrap().to_string();
    assert!(error.contains(cause), "{error}");
}

/// For each name, its title in brackets, and its media type and bytes or where it leads.
fn items(archive: &Archive) -> Result<BTreeMap<String, String>, PackError> {
    let mut items = BTreeMap::new();
    for batch in 0..archive.batches() {
        archive.read(batch, &mut |item| {
            let title = item.title.map(|title| format!("[{title}] ")).unwrap_or_default();
            let text = match item.kind {
                ItemKind::Redirect(target) => format!("{title}-> {target}"),
                ItemKind::File { media_type, contents, .. } => {
                    let mut bytes = vec![0; contents.length() as usize];
                    let (front, back) = bytes.split_at_mut(contents.length() as usize / 2);
                    contents.read(front.len() as u64, back).unwrap();
                    contents.read(0, front).unwrap();
                    format!("{title}{}: {}", media_type.unwrap(), String::from_utf8_lossy(&bytes))
                }
            };
            items.insert(item.name.to_owned(), text);
            Ok(())
        })?;
    }
    Ok(items)
}

fn lines(items: BTreeMap<String, String>) -> Vec<String> {
    items.into_iter().map(|(name, text)| format!("{name} {text}")).collect()
}

fn dates(archive: &Archive) -> Vec<u64> {
    let mut dates = Vec::new();
    for batch in 0..archive.batches() {
        let result = archive.read(batch, &mut |item| {
            if let ItemKind::File { date, .. } = item.kind {
                dates.push(date);
            }
            Ok(())
        });
        result.unwrap();
    }
    dates.dedup();
    dates
}

enum Target {
    /// A media type's number, and a blob's in the only cluster.
    Blob(u16, u32),
    Redirect(u32),
}

/// An archive with the old namespaces, all but its checksum. Its cluster comes last, and is said to be
/// `more` bytes longer than it is. The first entry after the namespace `-` is the main page.
fn old_archive(entries: &[(&str, &str, Target)], cluster: &[u8], more: u64) -> Vec<u8> {
    let mut body = b"text/html\0image/png\0text/plain\0\0".to_vec();
    let mut offsets = Vec::new();
    for (name, title, target) in entries {
        offsets.extend((80 + body.len() as u64).to_le_bytes());
        let (kind, numbers) = match *target {
            Target::Blob(media_type, blob) => (media_type, vec![0, blob]),
            Target::Redirect(entry) => (u16::MAX, vec![entry]),
        };
        body.extend(kind.to_le_bytes());
        body.extend([0, name.as_bytes()[0], 0, 0, 0, 0]);
        body.extend(numbers.into_iter().flat_map(u32::to_le_bytes));
        body.extend(format!("{}\0{title}\0", &name[2..]).bytes());
    }
    let entries_at = 80 + body.len() as u64;
    let clusters_at = entries_at + offsets.len() as u64;
    let checksum_at = clusters_at + 8 + cluster.len() as u64 + more;
    let main_page = entries.iter().position(|(name, ..)| !name.starts_with('-')).unwrap();

    let mut bytes = b"ZIM\x04\x06\0\0\0".to_vec();
    bytes.extend([0; 16]);
    bytes.extend([entries.len() as u32, 1].into_iter().flat_map(u32::to_le_bytes));
    bytes.extend([entries_at, 0, clusters_at, 80].into_iter().flat_map(u64::to_le_bytes));
    bytes.extend([main_page as u32, u32::MAX].into_iter().flat_map(u32::to_le_bytes));
    bytes.extend(checksum_at.to_le_bytes());
    [&bytes, &body, &offsets, &(clusters_at + 8).to_le_bytes()[..], cluster].concat()
}

fn with_checksum(bytes: Vec<u8>) -> Vec<u8> {
    [&bytes[..], &Md5::digest(&bytes)[..]].concat()
}

/// A cluster whose table gives its blobs these `lengths`.
fn cluster(info: u8, lengths: &[u64], blobs: &[u8]) -> Vec<u8> {
    let width = if info & EXTENDED == 0 { 4 } else { 8 };
    let mut offset = (width * (lengths.len() + 1)) as u64;
    let mut body = Vec::new();
    for length in [&[0], lengths].concat() {
        offset += length;
        body.extend(&offset.to_le_bytes()[..width]);
    }
    body.extend(blobs);
    match info & !EXTENDED {
        XZ => {
            let mut writer = XzWriter::new(vec![info], XzOptions::with_preset(0)).unwrap();
            writer.write_all(&body).unwrap();
            writer.finish().unwrap()
        }
        ZSTD => [vec![info], zstd::encode_all(&body[..], 1).unwrap()].concat(),
        _ => [vec![info], body].concat(),
    }
}

fn old_sample(info: u8) -> Vec<u8> {
    let entries = [
        ("-/favicon", "", Target::Redirect(6)),
        ("A/Index", "Start", Target::Redirect(4)),
        ("A/Loop", "", Target::Redirect(2)),
        ("A/Metadata", "", Target::Redirect(8)),
        ("A/Quay", "", Target::Blob(0, 0)),
        ("A/Search", "", Target::Redirect(9)),
        ("I/flag.png", "Flag", Target::Blob(1, 1)),
        ("M/Date", "", Target::Blob(2, 2)),
        ("M/Title", "", Target::Blob(2, 3)),
        ("X/title/xapian", "", Target::Blob(2, 4)),
        ("Z/fulltextIndex/xapian", "", Target::Blob(2, 4)),
    ];
    let cluster = cluster(info, &[4, 3, 10, 5, 5], b"quayPNG2015-06-02Quaysindex");
    with_checksum(old_archive(&entries, &cluster, 0))
}

#[test]
fn an_encyclopedia_keeps_its_titles_and_what_it_says_of_itself() {
    let (done, path) = (AtomicU64::new(0), sample("harbour.zim"));
    let archive = Archive::open(&path, &|bytes, _| done.store(bytes, Relaxed)).unwrap();
    assert_eq!(done.into_inner(), fs::metadata(path).unwrap().len() - 16);
    let (about, items) = (archive.about(), items(&archive).unwrap());
    assert_eq!(about.title, "The Harbour Encyclopedia");
    assert_eq!(about.description, "Short articles on sailing, harbours and the sea");
    assert_eq!(about.main_page, "Harbour");
    assert!(items[&about.icon].starts_with("image/png: \u{fffd}PNG"));
    assert!(items["Hit_the_Road_Jack"].starts_with("[Hit the Road Jack] text/html: <!DOCTYPE"));
    assert!(items["Гавань"].starts_with("[Гавань] text/html"));
    assert_eq!(items["Φάρος"], "[Φάρος] -> Lighthouse");
    let style = fs::read_to_string(sample("harbour/style.css")).unwrap();
    assert_eq!(items["style.css"], format!("text/css: {style}"));
    assert_eq!(dates(&archive), [1_709_251_200]);
    for text in items.values() {
        for link in text.split("<a href=\"").skip(1) {
            assert!(items.contains_key(link.split('"').next().unwrap()), "{link}");
        }
    }
}

#[test]
fn a_crawl_keeps_its_paths_and_loses_its_indexes() {
    let archive = open(&sample("crawl.zim")).unwrap();
    let about = archive.about();
    assert_eq!([about.main_page, about.icon], ["site.example/", "icon-2.png"]);
    let mut items = items(&archive).unwrap();
    assert!(items.remove("icon-2.png").unwrap().starts_with("image/png: \u{fffd}PNG"));
    let expected = [
        "icon.png image/png: not the icon",
        "site.example/ [Home] text/html: <p>Home</p>",
        "site.example/a [site.example/a] text/html; charset=utf-8: <p>A</p>",
        "site.example/a/ [Folder A] text/html: <p>Folder A</p>",
        "site.example/a/b c%.txt text/plain: B and C",
        "site.example/empty text/plain: ",
        "site.example/menu.js -> site.example/menu.js?ver=2",
        "site.example/menu.js?ver=2 text/javascript: menu(2)",
        "site.example/same [Same] text/html; charset=utf-8: <p>A</p>",
        "site.example/start [Start] -> site.example/",
        &format!("site.example/tides application/octet-stream: {}", "high low ".repeat(300)),
        "site.example/twice [site.example/twice] -> site.example/",
    ];
    assert_eq!(lines(items), expected);
}

#[test]
fn an_archive_with_no_date_has_that_of_its_file() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&fs::read(sample("crawl.zim")).unwrap()).unwrap();
    file.as_file().set_modified(UNIX_EPOCH + Duration::from_secs(1234)).unwrap();
    assert!(is_archive(file.path()));
    assert_eq!(dates(&open(file.path()).unwrap()), [1234]);
}

#[test]
fn old_namespaces_are_read_from_every_kind_of_cluster() {
    for info in [0, PLAIN, XZ, ZSTD, PLAIN | EXTENDED, XZ | EXTENDED, ZSTD | EXTENDED] {
        let archive = Archive::parse(old_sample(info).into()).unwrap();
        let expected = [
            "-/favicon -> I/flag.png",
            "A/Index [Start] -> A/Quay",
            "A/Quay [Quay] text/html: quay",
            "I/flag.png image/png: PNG",
        ];
        assert_eq!(lines(items(&archive).unwrap()), expected);
        let about = archive.about();
        assert_eq!([about.title, about.main_page, about.icon], ["Quays", "A/Quay", "I/flag.png"]);
        assert_eq!(dates(&archive), [1_433_203_200]);
    }
}

/// Writes `x.zimaa` and so on, and returns their paths.
fn split(bytes: &[u8], part_bytes: usize, folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for (number, part) in bytes.chunks(part_bytes).enumerate() {
        let [first, second] =
            [number / 26, number % 26].map(|place| char::from(b'a' + place as u8));
        paths.push(folder.join(format!("x.zim{first}{second}")));
        fs::write(&paths[number], part).unwrap();
    }
    paths
}

#[test]
fn anything_may_lie_across_parts() {
    for info in [PLAIN, XZ, ZSTD] {
        let (folder, bytes) = (tempfile::tempdir().unwrap(), old_sample(info));
        let parts = split(&bytes, 3, folder.path());
        let whole = items(&Archive::parse(bytes.into()).unwrap()).unwrap();
        for path in [&folder.path().join("x.zim"), &parts[0], &parts[30]] {
            assert!(is_archive(path));
            assert_eq!(items(&open(path).unwrap()).unwrap(), whole);
        }
    }
}

#[test]
fn a_missing_part_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("x.zim");
    assert_refused(open(&path), "cannot read");
    let bytes = old_sample(XZ);
    for (missing, cause) in
        [(0, "aa\" is missing;"), (1, "ab\" is missing;"), (2, "ac\" is missing or")]
    {
        fs::remove_file(&split(&bytes, bytes.len().div_ceil(3), folder.path())[missing]).unwrap();
        assert_refused(open(&path), cause);
    }
}

#[test]
fn damage_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("x.zim");
    let bytes = old_sample(ZSTD);
    for length in 0..bytes.len() {
        assert_refused(Archive::parse(bytes[..length].to_vec().into()), "cut short");
    }
    for (offset, cause) in [(0, "does not start as"), (4, "format version 7"), (200, "checksum")] {
        let mut changed = bytes.clone();
        changed[offset] ^= 1;
        fs::write(&path, changed).unwrap();
        assert_refused(open(&path), cause);
    }
    fs::write(&path, "").unwrap();
    assert_refused(open(&path), "cut short");
    assert_refused(Archive::parse(old_sample(3).into()), "compression 3");

    let twice = [("A/a", "", Target::Blob(0, 0)), ("A/a", "", Target::Blob(0, 0))];
    let bytes = with_checksum(old_archive(&twice, &cluster(PLAIN, &[1], b"a"), 0));
    assert_refused(Archive::parse(bytes.into()), "comes twice");
}

#[test]
fn other_things_are_not_archives() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("folder.zim")).unwrap();
    for path in [folder.path().join("folder.zim"), folder.path().join("absent"), sample("make.py")]
    {
        assert!(!is_archive(&path));
    }
}

#[test]
fn a_cluster_is_not_trusted_for_its_length() {
    for (info, length, cause) in [
        (ZSTD | EXTENDED, 1 << 40, "would expand to"),
        (XZ, 1 << 30, "would expand to"),
        (ZSTD, 1000, "shorter than its table"),
        (PLAIN, 1000, "wrong table"),
    ] {
        let bytes =
            old_archive(&[("A/a", "", Target::Blob(0, 0))], &cluster(info, &[length], b"a"), 0);
        assert_refused(items(&Archive::parse(with_checksum(bytes).into()).unwrap()), cause);
    }
}

#[test]
fn a_blob_of_five_gibibytes_is_read_in_pieces() {
    const LENGTH: u64 = 5 << 30;
    let cluster = cluster(PLAIN | EXTENDED, &[LENGTH], b"");
    let start = old_archive(&[("I/film", "", Target::Blob(2, 0))], &cluster, LENGTH);
    // The file is sparse.
    let file: File = tempfile::tempfile().unwrap();
    file.write_all_at(&start, 0).unwrap();
    file.write_all_at(b"end, and a checksum", start.len() as u64 + LENGTH - 3).unwrap();
    let archive = Archive::parse(mupir_wire::internal::map(&file).unwrap()).unwrap();
    let mut end = [1; 4];
    let result = archive.read(0, &mut |item| match item.kind {
        ItemKind::File { contents, .. } => contents.read(contents.length() - 4, &mut end),
        ItemKind::Redirect(_) => Ok(()),
    });
    result.unwrap();
    assert_eq!(&end, b"\0end");
}

#[test]
fn changed_bytes_are_read_or_refused() {
    let mut random = StdRng::seed_from_u64(1);
    for info in [PLAIN, PLAIN | EXTENDED, XZ, ZSTD, ZSTD | EXTENDED] {
        let original = old_sample(info);
        let mut refused = 0;
        for _ in 0..2000 {
            let mut bytes = original.clone();
            for _ in 0..random.random_range(1..4) {
                let start = random.random_range(0..bytes.len() - 8);
                let value = [0, 0xff, random.random()][random.random_range(0..3)];
                bytes[start..][..[1, 1, 4, 8][random.random_range(0..4)]].fill(value);
            }
            if !Archive::parse(bytes.into()).is_ok_and(|archive| items(&archive).is_ok()) {
                refused += 1;
            }
        }
        assert!((1..2000).contains(&refused), "{refused}");
    }
}
