//! Flags and names as a new user types them, and what the instruments then say.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::support::{Lab, dbs, noise, number};

fn points(sweep: &Value) -> &[Value] {
    sweep["points"].as_array().unwrap()
}

#[test]
fn usual_spellings_are_read_and_mistakes_get_their_own_cause() {
    let lab = Lab::two(600);
    let plan = "plan --messages 1000 --message-size 1M --users 4 --databases 2 --memory 200M --steady 100Mbps --window 5S";
    let report = lab.run(&format!("{plan} --json --log-format JSON")).json();
    assert!(
        report["memory"] == "200" && number(&report["steady"], "period_seconds") > 4.0,
        "{report}"
    );
    let explain = |demands: &str| {
        lab.run(&format!(
            "explain --messages 2 --users 3 --databases 2 --memory 1/3 --demands {demands}"
        ))
        .ok()
    };
    assert_eq!(explain("A,a,B"), explain("1,1,2"));
    lab.run("list --db '127.0.0.1:1 127.0.0.1:2'").fails(2, &["no spaces", "comma"]);
    lab.run("serve lib.pack --listen 7001").fails(2, &["needs a host"]);

    let home = lab.path("home");
    for line in [
        "pack lib --output=~/a.pack",
        "sample -o ~/samples --message-size 1",
        "plan ~/a.pack --users 2 --databases 2 --plot=~/a.svg",
    ] {
        lab.run_with("HOME", home.to_str().unwrap(), line).ok();
    }
    assert_eq!(lab.names("home"), ["a.pack", "a.svg", "samples"]);
    lab.assert_no("~");

    let below = lab.run(&format!("list {}", lab.path("tmp/none.pack").display()));
    assert!(!below.status.success() && !below.stderr.contains("TMPDIR"), "{}", below.stderr);
}

#[test]
fn a_cache_remembers_its_servers_and_its_certificates() {
    let lab = Lab::two(600);
    lab.run("certs --out tls 127.0.0.1").ok();
    let servers = [(); 2].map(|()| lab.server("serve lib.pack --tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key --client-ca tls/ca.pem"));
    let databases = format!(
        "{} --ca tls/ca.pem --client-cert tls/client.pem --client-key tls/client.key",
        dbs(&servers)
    );
    lab.prefetch(&databases, 2, "--memory 1");
    lab.run("round --want c1=a c2=b -o out").ok();
    lab.run("prefetch --cache c2").ok();

    let site = lab.server(&format!("coordinate {databases} --users 2 --memory 1 --window 0"));
    lab.run(&format!("prefetch --coordinator {site} --cache c1")).ok();
    assert!(lab.run("get b --cache c1 --json").json()["local"].is_object());
    lab.assert_is("b", "b");
    lab.run("get a --cache c1 --skip-absent").fails(2, &["through a coordinator", "--db"]);
    lab.write("copy", &lab.read("c1"));
    lab.run("get a --cache copy").fails(2, &["--db or --coordinator"]);
    lab.write("copy.servers", b"{");
    lab.run("get a --cache copy").fails(1, &["copy.servers", "--db or --coordinator"]);
}

#[test]
fn an_exact_name_wins_wherever_names_are_matched() {
    let lab = Lab::with(&[("Pay [q1]/a", 9), ("Pay 1/b", 9), ("x\\y/c", 9), ("x/y/d", 9)]);
    let servers = lab.databases::<2>();
    for (typed, name) in
        [("Pay [q1]", "Pay [q1]/a"), ("Pay [q1]/", "Pay [q1]/a"), ("Pay [q12]", "Pay 1/b")]
    {
        let names = |report: Value| {
            Vec::from_iter(
                report["files"].as_array().unwrap().iter().map(|file| file["name"].clone()),
            )
        };
        assert_eq!(names(lab.run(&format!("list lib.pack '{typed}' --json")).json()), [name]);
        assert_eq!(
            names(
                lab.run(&format!("get '{typed}' {} -o out --force --json", dbs(&servers))).json()
            ),
            [name]
        );
        lab.run(&format!("pack lib -o less.pack --exclude '{typed}'")).ok();
        let left = names(lab.run("list less.pack --json").json());
        assert!(left.len() == 3 && !left.contains(&json!(name)));
    }
    assert!(lab.run("list lib.pack 'x\\y'").ok().contains("x\\y/c"));
}

#[test]
fn what_an_earlier_library_left_in_the_way_is_named_and_kept() {
    let lab = Lab::with(&[("notes/a", 9), ("report", 9)]);
    let servers = lab.databases::<2>();
    lab.write("out/notes", b"once a file");
    lab.write("out/report/kept", b"once a folder");
    let get = |name: &str| lab.run(&format!("get {name} {} -o out/ --force", dbs(&servers)));
    get("notes").fails(1, &["\"out/notes\" is in the way", "move it"]);
    get("report").fails(1, &["out/report", "folder", "move it"]);
    assert_eq!(lab.read("out/notes"), b"once a file");
    assert_eq!(servers[0].metric("answer_bytes_total"), 0);
}

#[test]
fn with_size_classes_the_instruments_say_so_and_give_a_total_and_a_mirror() {
    let lab = Lab::new();
    for index in 0..64 {
        lab.write(
            &format!("lib/{index}"),
            &noise(&index.to_string(), if index < 32 { 48_000 } else { 1200 }),
        );
    }
    lab.run("pack lib -o lib.pack --size-classes").ok();
    let site = "--library lib.pack --users 2 --databases 2 --scheme compact --memory";
    for line in
        [format!("plan {site} 0%,50%"), format!("measure {site} 50%"), format!("demo {site} 50%")]
    {
        let text = lab.run(&line).ok();
        assert!(
            text.contains("largest of 2 size classes") && text.contains("plain mirror"),
            "{text}"
        );
        let report = lab.run(&format!("{line} --json")).json();
        let point = report["points"].as_array().map_or(&report, |points| points.last().unwrap());
        let bytes: u64 = lab.run("list lib.pack --json").json()["classes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|class| class["message_bytes"].as_u64().unwrap())
            .sum();
        assert!(point["total_bytes"] == bytes && point["mirror_bytes"] == 32 * 49_200, "{point}");
    }
}

#[test]
fn a_plan_quotes_what_its_full_round_takes_and_an_array_its_own_formula() {
    let lab = Lab::sample(6, 300_000);
    let plan =
        lab.run("plan lib.pack --users 30 --asking 3 --databases 2 --memory 25% --json").json();
    let servers = lab.databases::<2>();
    lab.run(&format!(
        "prefetch {} --users 30 --user 1 --asking 3 --memory 25% --cache c",
        dbs(&servers)
    ))
    .ok();
    let round = lab.run("get file-1.bin --cache c --json").json();
    assert!(plan["answer_bytes"] == round["payload_bytes"], "{plan} {round}");

    lab.write("array", b"* 1 * 2\n1 * 2 *\n");
    let measured =
        lab.run("measure --library lib.pack --array array --scheme compact --json").json();
    assert!(
        points(&measured)[0]["formula_load"] == "2" && points(&measured)[0]["load"] == 2.0,
        "{measured}"
    );
}

#[test]
fn a_plot_has_the_corners_a_colour_for_each_curve_and_the_frame_that_is_asked_for() {
    let lab = Lab::new();
    let site = "plan --messages 2 --users 3 --databases 3 --json --scheme aligned";
    let sweep = lab.run(&format!("{site},compact")).json();
    for corner in lab.run(site).json()["formula_corners"].as_array().unwrap() {
        assert!(
            points(&sweep)
                .iter()
                .any(|point| point["scheme"] == "aligned" && point["memory"] == corner["memory"]),
            "{corner}"
        );
    }

    let plot = |flags: &str| {
        lab.run(&format!(
            "plan --messages 50 --users 2..13 --databases 2 --scheme compact --plot - {flags}"
        ))
    };
    let svg = plot("--title 'A <b> & c' --plot-size 900x500 --x-range 0..25 --y-range 1..4").ok();
    let strokes = svg
        .lines()
        .filter(|line| line.starts_with("<circle"))
        .map(|line| line.split("stroke=").nth(1).unwrap().split(' ').next());
    assert_eq!(HashSet::<_>::from_iter(strokes).len(), 12);
    assert!(
        svg.contains("A &lt;b&gt; &amp; c")
            && svg.contains("width=\"900\" height=\"500\"")
            && !svg.contains("\n30\n")
    );
    plot("--x-range 2..1").fails(2, &["lower and a higher"]);
}

#[test]
fn each_example_of_the_help_parses_and_has_its_place_in_a_manual_page() {
    let lab = Lab::new();
    lab.run("man -o pages").ok();
    assert!(lab.names("pages").contains(&"mupir.1".to_owned()));
    for command in [
        "pack",
        "split",
        "serve",
        "prefetch",
        "get",
        "coordinate",
        "gateway",
        "plan",
        "explain",
        "audit",
    ] {
        let help = lab.run(&format!("{command} --help")).ok();
        let page = String::from_utf8(lab.read(&format!("pages/mupir-{command}.1"))).unwrap();
        assert!(page.contains(".SH EXAMPLES") && page.contains(&format!("mupir {command} ")));
        let synopsis = page.split(".SH").find(|part| part.starts_with(" SYNOPSIS")).unwrap();
        assert!(synopsis.contains(r"[\fB\-\-log\-format\fR\ \fILOG_FORMAT\fR]"), "{synopsis}");
        let examples = help.split_once("Examples:").unwrap().1.replace("\\\n", "");
        for example in examples.lines().filter_map(|line| line.trim().strip_prefix("mupir ")) {
            // An unknown flag is refused before --help is reached.
            lab.run(&format!("{example} --help")).ok();
        }
    }
}

#[test]
fn two_addresses_after_one_flag_get_a_hint() {
    let lab = Lab::two(100);
    let [first, second] = lab.databases();
    let hint = format!("--db {first} --db {second}");
    for command in ["get a", "prefetch --cache c", "gateway --on-demand"] {
        let outcome = lab.run(&format!("{command} --db {first} {second}"));
        assert!(outcome.stderr.contains(&hint), "{}", outcome.stderr);
    }
    assert!(!lab.run(&format!("get {hint} missing")).stderr.contains("its own flag"));
}
