//! Making indexed libraries, and refusing damaged ones.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

use super::{small, text};
use crate::packing::assert_holds_folder;
use crate::support::{Lab, noise, number};

fn listed(lab: &Lab, key: &str) -> BTreeMap<String, Value> {
    let listing = lab.run("list lib.pack --json").json();
    let pair = |file: &Value| (file["name"].as_str().unwrap().to_owned(), file[key].clone());
    listing["files"].as_array().unwrap().iter().map(pair).collect()
}

fn write_dated(lab: &Lab, name: &str, bytes: &[u8], seconds: u64) {
    lab.write(&format!("lib/{name}"), bytes);
    let file = File::options().write(true).open(lab.path(&format!("lib/{name}"))).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
}

#[test]
fn any_series_of_updates_holds_its_folder_and_uses_freed_messages_again() {
    let mut rng = StdRng::seed_from_u64(1);
    let lab = small(&[("kept", b"kept")]);
    let mut messages = Vec::new();
    for _ in 0..12 {
        for _ in 0..60 {
            let name = format!("lib/{}/{}", rng.random_range(0..4), rng.random_range(0..30));
            let seed = rng.random::<u32>().to_string();
            match rng.random_range(0..20) {
                0..4 => drop(fs::remove_file(lab.path(&name))),
                4..6 => lab.write(&name, b"alike"),
                6 if name.ends_with("/1") => {
                    lab.write(&name, &text(rng.random_range(250_000..280_000)))
                }
                _ => lab.write(&name, &noise(&seed, rng.random_range(0..3000))),
            }
        }
        let report = lab.run("pack lib -o lib.pack --from lib.pack --json").json();
        messages.push(number(&report, "messages"));
        assert_holds_folder(&lab);
    }
    assert!(messages[11] < 3.0 * messages[2], "{messages:?}");

    let before = lab.read("lib.pack");
    lab.run("pack lib -o lib.pack --from lib.pack").ok();
    assert!(lab.read("lib.pack") == before);
}

#[test]
fn a_date_follows_the_bytes() {
    let lab = Lab::new();
    for (name, seconds) in [("same", 1000), ("changed", 2000), ("late", 9000)] {
        write_dated(&lab, name, name.as_bytes(), seconds);
    }
    lab.run_with("SOURCE_DATE_EPOCH", "5000", "pack lib -o lib.pack --index").ok();
    assert_eq!(Vec::from_iter(listed(&lab, "date").into_values()), [2000, 5000, 1000]);

    write_dated(&lab, "same", b"same", 7000);
    write_dated(&lab, "changed", b"other bytes", 10);
    lab.run("pack lib -o lib.pack --from lib.pack").ok();
    assert_eq!(Vec::from_iter(listed(&lab, "date").into_values()), [2001, 5000, 1000]);
    lab.run_with("SOURCE_DATE_EPOCH", "soon", "pack lib -o x --index")
        .fails(2, &["SOURCE_DATE_EPOCH"]);
}

#[test]
fn several_sources_go_each_under_its_name_and_excludes_are_remembered() {
    let lab = Lab::new();
    for name in ["one/a", "one/b.tmp", "two/a"] {
        lab.write(name, name.as_bytes());
    }
    lab.run("pack one two -o lib.pack --exclude '*.tmp'").ok();
    lab.write("two/c.tmp", b"c");
    lab.run("pack one two -o lib.pack --from lib.pack").ok();
    assert_eq!(Vec::from_iter(listed(&lab, "bytes").into_keys()), ["one/a", "two/a"]);

    lab.run("pack one -o plain.pack").ok();
    lab.run("pack one -o x --from plain.pack --index").fails(2, &["no index"]);
    lab.run("pack one -o x --popular one/a").fails(2, &["--index"]);
    lab.run("pack one -o x --index --message-size 100").fails(1, &["1024 to"]);
    lab.assert_no("x");
}

#[test]
fn a_popular_list_is_read_as_people_save_it() {
    let lab = small(&[("a b.html", b"a"), ("c/index.html", b"c")]);
    let list = "\u{feff}https://example.org/a%20b\r\n\r\n/c/\r\nnone\r\n";
    lab.write("popular", list.as_bytes());
    let outcome = lab.run("pack lib -o lib.pack --index --popular popular --json");
    assert_eq!(outcome.json()["unknown_popular_names"], 1);
    assert!(outcome.stderr.contains("\"none\""), "{}", outcome.stderr);
}

#[test]
fn a_flipped_bit_anywhere_in_its_tables_is_named_or_changes_nothing() {
    let lab = small(&[("a.html", b"<title>A page</title>"), ("b", &noise("b", 3000))]);
    let (whole, listing) = (lab.read("lib.pack"), lab.run("list lib.pack --json").ok());
    let mut refused = 0;
    for at in (0..whole.len()).filter(|&at| whole[at] != 0).step_by(61) {
        lab.write("bad.pack", &whole);
        lab.flip("bad.pack", |_| at);
        let outcome = lab.run("list bad.pack --json");
        if outcome.status.success() {
            assert_eq!(outcome.ok(), listing);
        } else {
            outcome.fails(1, &[]);
            assert!(["bad.pack", "index"].iter().any(|word| outcome.stderr.contains(word)));
            refused += 1;
        }
    }
    assert!(refused > 2);
}
