//! Packing in pieces, and with compression.

use std::fs::{self, File};

use mupir_core::internal::{Placement, Unplaced, place_in_pieces};
use mupir_core::{Entry, Manifest};
use mupir_pack::{MAGIC, MessageSize, Omit, PackError, PackFile, Packing, pack, scan};
use mupir_server::ServedLibrary;
use serde_json::json;

use crate::support::{Lab, noise, number};

/// The flags for each kind of pack.
pub(crate) const KINDS: [&str; 6] = [
    "",
    "--size-classes",
    "--compress",
    "--compress --size-classes",
    "--message-size 4KiB",
    "--message-size auto --compress",
];

/// Bytes that compress to about half.
pub(crate) fn text(seed: usize, size: usize) -> Vec<u8> {
    noise(&seed.to_string(), size).iter().map(|byte| b'a' + byte % 16).collect()
}

/// `lib.pack` is whole, and has the files of `lib` and nothing but zeros around them.
#[track_caller]
pub(crate) fn assert_holds_folder(lab: &Lab) -> Manifest {
    let bytes = lab.read("lib.pack");
    ServedLibrary::open(bytes.clone().into(), &|_, _| ()).unwrap();
    let pack = PackFile::load(&lab.path("lib.pack")).unwrap();
    let manifest = pack.manifest();
    let entries = manifest.catalog().entries_by_place().unwrap();
    assert_eq!(entries.len(), lab.tool("find", "lib -type f").ok().lines().count());
    for entry in &entries {
        let mut file = Vec::new();
        pack.unpack(entry, &mut file).unwrap();
        assert!(file == lab.read(&format!("lib/{}", entry.name)), "{}", entry.name);
    }

    if manifest.root().is_indexed() {
        return manifest.clone();
    }
    let mut end = 52 + manifest.bytes().len();
    for (class, size) in (0..).zip(manifest.root().sizes()) {
        let start = end.next_multiple_of(4096);
        end = start + size.bytes() as usize;
        let mut rest = bytes[start..end].to_vec();
        for entry in entries.iter().filter(|entry| entry.class == class) {
            rest[size.start_of(entry) as usize..][..entry.stored_length as usize].fill(0);
        }
        assert!(rest == vec![0; rest.len()]);
    }
    manifest.clone()
}

fn entry(manifest: &Manifest, name: &str) -> Entry {
    manifest.find(name).unwrap().unwrap()
}

/// A zstd frame of `count` letters, which is not the one that packing would make.
fn frame_of_letters(count: u32, window_log: u8) -> Vec<u8> {
    let last_repeating_block = (count << 3 | 0b011).to_le_bytes();
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3];
    [&header[..], &last_repeating_block[..3], b"a"].concat()
}

/// Writes `lib.pack` with `frame` as the file `a` of 1,000 bytes, once `spoil` has changed its class.
fn write_pack(lab: &Lab, frame: &[u8], spoil: impl FnOnce(&mut Placement)) {
    let file = Unplaced { name: "a".into(), length: frame.len() as u64 };
    let mut class = place_in_pieces(vec![file], 64);
    class.format.has_compression = true;
    class.entries[0].length = 1000;
    spoil(&mut class);
    let mut message = frame.to_vec();
    message.resize(64, 0);
    let manifest = Manifest::encode(&[class], &[vec![blake3::hash(&message).into()]]);
    let id = blake3::hash(&manifest);
    let length = (manifest.len() as u64).to_le_bytes();
    let mut bytes = [&MAGIC[..], &3_u32.to_le_bytes(), id.as_bytes(), &length, &manifest].concat();
    bytes.resize(4096, 0);
    let trailer = blake3::hash(id.as_bytes());
    lab.write("lib.pack", &[&bytes[..], &message, trailer.as_bytes()].concat());
}

#[test]
fn a_file_is_compressed_where_that_saves_a_twentieth_and_equal_files_are_stored_once() {
    let lab = Lab::new();
    let with_zeros = |zeros| [noise("some", 20_000 - zeros), vec![0; zeros]].concat();
    lab.write("lib/much", &with_zeros(1400));
    lab.write("lib/little", &with_zeros(800));
    lab.write("lib/d/copy", &with_zeros(800));
    lab.write("lib/empty", b"");
    for kind in KINDS {
        let summary = lab.run(&format!("pack lib -o lib.pack {kind} --json")).json();
        let manifest = assert_holds_folder(&lab);
        let is_plain = ["", "--size-classes"].contains(&kind);
        assert_eq!(manifest.bytes()[0] < 3, is_plain);
        assert_eq!(entry(&manifest, "much").is_compressed, kind.contains("--compress"));
        assert!(!entry(&manifest, "little").is_compressed);
        assert_eq!(summary["file_bytes"], 60_000);
        assert_eq!(number(&summary, "stored_bytes") <= 40_000.0, !is_plain, "{kind}");
    }
}

#[test]
fn sizes_around_messages_and_buffers_are_packed() {
    let lab = Lab::new();
    for size in [0, 1, 2999, 3000, 3001, 24_000, (1 << 20) - 1, 1 << 20, (2 << 20) + 1] {
        lab.write(&format!("lib/{size}"), &noise(&size.to_string(), size));
    }
    for size in ["3000", "1MiB", "1048577", "5MiB"] {
        lab.run(&format!("pack lib -o lib.pack --message-size {size}")).ok();
        assert_holds_folder(&lab);
    }
    lab.run("pack lib -o none --message-size 1").fails(1, &["messages", "larger --message-size"]);
    lab.assert_no("none");
}

#[test]
fn the_bytes_do_not_depend_on_the_cores() {
    let lab = Lab::new();
    (0..200).for_each(|index| lab.write(&format!("lib/{index}"), &text(index, 50 * index)));
    // This one is large enough for several cores to compress together.
    lab.write("lib/large", &text(0, 100_000).repeat(170));
    let flags = "--message-size auto --compress";
    lab.run(&format!("pack lib -o lib.pack {flags}")).ok();
    assert!(entry(&assert_holds_folder(&lab), "large").is_compressed);

    let status = fs::read_to_string("/proc/self/status").unwrap();
    let cores = status.split("Cpus_allowed_list:").nth(1).unwrap().trim_start();
    let first = cores.split(|c: char| !c.is_ascii_digit()).next().unwrap();
    let mupir = env!("CARGO_BIN_EXE_mupir");
    lab.tool("taskset", &format!("-c {first} {mupir} pack lib -o one.pack {flags}")).ok();
    assert!(lab.read("one.pack") == lab.read("lib.pack"));
}

#[test]
fn pack_and_list_show_the_widths_and_a_plain_pack_suggests_pieces() {
    let lab = Lab::new();
    for index in 0..73 {
        let size = if index < 33 { 100_000 } else { 500 };
        lab.write(&format!("lib/{index}"), &text(index, size));
    }
    let advice = lab.run("pack lib -o lib.pack").stderr;
    assert!(advice.contains("estimate") && advice.contains("--message-size auto --compress"));

    let outcome = lab.run("pack lib -o lib.pack --message-size auto --compress");
    assert!(outcome.ok().contains("width  files  cost of a file\n    1     40        8.00 KiB\n"));
    assert_eq!(outcome.stderr, "");
    let listing = lab.run("list lib.pack 0 --json").json();
    assert_eq!(
        listing["widths"],
        json!([{"width": 1, "file_count": 40}, {"width": 16, "file_count": 33}])
    );
    let file = &listing["files"][0];
    assert_eq!(
        json!([file["bytes"], file["width"], file["hides_among"]]),
        json!([100_000, 16, 33])
    );
    assert_eq!(
        lab.run("list lib.pack 0 72").ok(),
        "100000  width 16  among 33  0\n   500  width 1   among 40  72\n"
    );
}

#[test]
fn an_update_keeps_the_settings_and_refuses_others() {
    let lab = Lab::with(&[("a", 5000)]);
    lab.run("pack lib -o pieces --message-size 1KiB --compress").ok();
    lab.write("lib/b", &text(1, 9000));
    for same in ["", "--message-size auto --compress", "--message-size 1024"] {
        let summary = lab.run(&format!("pack lib -o next --from pieces {same} --json")).json();
        assert!(summary["message_bytes"] == 1024 && number(&summary, "stored_bytes") < 11_000.0);
    }
    for (flags, cause) in [
        ("--from pieces --message-size 2KiB", "1024 bytes"),
        ("--from pieces --size-classes", "has pieces"),
        ("--from lib.pack --message-size auto", "no pieces"),
        ("--from lib.pack --compress", "not compressed"),
        ("--message-size auto --size-classes", "cannot be used with"),
        ("--message-size 0", "or auto"),
    ] {
        lab.run(&format!("pack lib -o none {flags}")).fails(2, &[cause]);
    }
}

#[test]
fn an_unchanged_file_keeps_the_frame_of_another_compressor() {
    let lab = Lab::new();
    lab.write("lib/renamed", &[b'a'; 1000]);
    write_pack(&lab, &frame_of_letters(1000, 20), |_| ());
    let summary = lab.run("pack lib -o lib.pack --from lib.pack --json").json();
    assert_eq!(json!([summary["changed_messages"], summary["stored_bytes"]]), json!([0, 10]));
    assert_holds_folder(&lab);
}

#[test]
fn bad_frames_and_overlapping_entries_are_refused() {
    let lab = Lab::new();
    lab.write("lib/a", &[b'a'; 1000]);
    let update = "pack lib -o none --from lib.pack";
    for (frame, cause) in [
        (frame_of_letters(100_000, 20), "longer than stated"),
        (frame_of_letters(999, 20), "shorter than stated"),
        (frame_of_letters(1000, 23), "too much memory"),
        (b"no frame".to_vec(), "frame descriptor"),
    ] {
        write_pack(&lab, &frame, |_| ());
        lab.run(update).fails(1, &["damaged zstd frame for \"a\"", cause]);
        lab.assert_no("none");
    }

    write_pack(&lab, &frame_of_letters(1000, 20), |class| {
        let mut other = class.entries[0].clone();
        other.name = "b".into();
        other.offset = 9;
        class.entries.push(other);
    });
    for line in [update, "list lib.pack", "serve lib.pack --listen 127.0.0.1:0"] {
        lab.run(line).fails(1, &["overlap", "\"a\" and \"b\""]);
    }
}

#[test]
fn a_file_that_changes_while_it_is_packed_is_refused() {
    for (new_length, compress) in [(0, false), (3 << 20, false), (3 << 20, true), (4 << 20, true)] {
        let lab = Lab::new();
        let path = lab.path("lib/log");
        lab.write("lib/log", &vec![1; 3 << 20]);
        File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        let folder = scan(&lab.path("lib"), &Omit::default()).unwrap();
        let packing = Packing::Fresh { message_size: MessageSize::Largest, compress };
        let rewrite = |_, _| fs::write(&path, vec![2; new_length]).unwrap();
        let output = tempfile::tempfile().unwrap();
        let result = pack(&folder, packing, &output, &lab.path("tmp"), &rewrite);
        assert!(matches!(result, Err(PackError::Changed(changed)) if changed == path));
    }
}
