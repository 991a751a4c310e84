//! Files in several pieces, and compressed ones.

use crate::broadcast::Site;
use crate::support::spy::Spy;
use crate::support::{Lab, dbs, noise, number};

pub(crate) const PIECE: usize = 4096;

/// Its widths are 1, 4 and 16. `wide/0` has 3 pieces and `wide/1` 4. `text` is compressed.
pub(crate) fn library() -> Lab {
    let lab = Lab::new();
    for (folder, pieces) in [("narrow", 1), ("wide", 3), ("widest", 9)] {
        for index in 0..40 {
            let name = format!("lib/{folder}/{index}");
            let pieces = if pieces == 1 { 1 } else { pieces + index % 2 };
            lab.write(&name, &noise(&name, pieces * PIECE - index));
        }
    }
    lab.write("lib/text", &noise("text", 3 * PIECE).repeat(10));
    lab.write("lib/empty", b"");
    lab.run("pack lib -o lib.pack --message-size 4KiB --compress").ok();
    lab
}

#[test]
fn pieces_work_with_every_scheme_on_both_routes() {
    let lab = library();
    let servers = lab.databases::<2>();
    let direct = dbs(&servers);
    let names = ["wide/1", "text", "narrow/7", "empty", "widest/0"];
    for scheme in ["compact", "aligned", "broadcast", "sealed --tickets 128"] {
        let site = format!("--users 3 --memory 30% --scheme {scheme}");
        lab.run(&format!("prefetch {direct} {site} --user 2 --cache c --force")).ok();
        let coordinator =
            lab.server(&format!("coordinate {direct} --users 3 --memory 30% --window 0"));
        for via in [direct.clone(), format!("--coordinator {coordinator}")] {
            lab.run(&format!("get {} {via} --cache c -o out --force", names.join(" "))).ok();
            names.iter().for_each(|name| lab.assert_is(&format!("out/{name}"), name));
            lab.run(&format!("get wide/2 {via} --cache c -o one --force")).ok();
            lab.assert_is("one", "wide/2");
        }
    }
    assert!(lab.run(&format!("get text {direct} -o -")).stdout == lab.read("lib/text"));
}

#[test]
fn the_schemes_for_few_messages_take_pieces_too() {
    let lab = Lab::new();
    lab.write("lib/both", &noise("both", 2 * PIECE));
    lab.run("pack lib -o lib.pack --message-size 4KiB").ok();
    let servers = lab.databases::<2>();
    for scheme in ["product", "cia"] {
        lab.prefetch(&dbs(&servers), 2, &format!("--memory 1/4 --scheme {scheme} --force"));
        lab.run(&format!("round {} --want c1=both c2=both --out out --force", dbs(&servers))).ok();
        lab.assert_is("out/user-2/both", "both");
    }
}

#[test]
fn a_database_learns_the_rounded_width_and_with_hide_size_not_even_that() {
    let lab = library();
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    lab.prefetch(&dbs(&servers), 1, "--memory 25% --scheme compact");
    let seen = |name: &str| {
        let report =
            lab.run(&format!("get {name} {} --cache c1 -o out --force --json", dbs(&spies))).json();
        (number(&report, "payload_bytes") as usize, spies[0].take().without_selectors())
    };
    assert!(seen("wide/0") == seen("wide/1") && seen("wide/0") == seen("wide/39"));
    assert!(seen("empty") == seen("narrow/3"));
    assert_eq!(
        ["narrow/0", "wide/0", "widest/0"].map(|name| seen(name).0),
        [1, 4, 16].map(|width| width * PIECE * 3 / 2)
    );
    assert!(
        seen("empty --hide-size") == seen("widest/1")
            && seen("text --hide-size") == seen("widest/1")
    );
}

#[test]
fn different_widths_share_a_round_by_broadcast_and_none_downloads_more_than_the_library() {
    let site = Site::new(library(), "--window 1h");
    site.lab.prefetch(&dbs(&site.databases), 8, "--memory 25%");
    let mut gets = site.start(1..=5, "get wide/{} -o {}/");
    gets.extend(site.start(6..=8, "get widest/{} -o {}/"));
    for (user, get) in (1..).zip(gets) {
        assert_eq!(get.wait().json()["planned_load"], (4 * (4 + 16)).to_string());
        site.lab.assert_is(
            &format!("{user}/{user}"),
            &format!("{}/{user}", if user <= 5 { "wide" } else { "widest" }),
        );
    }
    assert_eq!(site.coordinator.metric("rounds_total"), 1);

    for names in ["widest/1?", "'**'"] {
        let report = &site.all(&format!("get {names} -o all-{{}} --force"))[0];
        assert_eq!(report["load"], number(report, "messages"), "{names}");
        site.lab.assert_is("all-8/widest/17", "widest/17");
    }
}

#[test]
fn a_call_that_is_too_large_for_one_round_takes_several() {
    let lab = library();
    let servers = lab.databases::<2>();
    let coordinator = lab.server(&format!(
        "coordinate {} --users 1 --memory 0 --spool-limit {}",
        dbs(&servers),
        10 * PIECE
    ));
    lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c")).ok();
    let report =
        lab.run(&format!("get widest/5 --coordinator {coordinator} --cache c --json")).json();
    lab.assert_is("5", "widest/5");
    assert_eq!((&report["load"], &report["planned_load"]), (&32.0.into(), &"32".into()));
    assert_eq!(coordinator.metric("rounds_total"), 4);
}

#[test]
fn explain_and_audit_take_a_width() {
    let lab = Lab::new();
    let site = "--messages 4 --users 2 --databases 2 --memory 50% --width 2";
    let story = lab.run(&format!("explain {site} --scheme compact --demands 1,2")).ok();
    assert!(
        story.contains("User 2 wants B, C, and decodes") && story.contains("\n  C1 = db"),
        "{story}"
    );
    lab.run(&format!("explain {site} --demands 1,4")).fails(2, &["from 1 to 3"]);
    for case in
        ["--scheme compact", "--scheme compact --requests 2 --skip-absent", "--scheme sealed"]
    {
        let audit = lab.run(&format!("audit {site} {case} --json")).json();
        assert!(audit["private"] == true && audit["control"]["private"] == false, "{audit}");
    }
}
