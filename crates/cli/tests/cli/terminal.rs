//! What a new user types and sees.

use crate::support::{Lab, Process, dbs, until};

#[test]
fn a_namesake_gets_advice_that_loses_nothing() {
    let lab = Lab::with(&[("a/x.py", 10), ("b/x.py", 10)]);
    let servers = lab.databases::<2>();
    let get = |flags: &str| lab.run(&format!("get {flags} {}", dbs(&servers)));
    get("b/x.py -o out/").ok();
    let refusal = get("a/x.py -o out/");
    refusal.fails(1, &["already exists", "-o out/a/x.py"]);
    assert!(!refusal.stderr.contains("--force"));
    get("a/x.py -o out/a/x.py").ok();
    lab.assert_is("out/x.py", "b/x.py");
    lab.assert_is("out/a/x.py", "a/x.py");
}

#[test]
fn every_spelling_of_the_output_flag_works_everywhere() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 1, "--memory 0");
    let (get, round) = (format!("get a {dbs}"), format!("round {dbs} --want c1=a"));
    for (index, line) in
        ["pack lib", "certs db", "sample --message-size 1", &get, &round].iter().enumerate()
    {
        for flag in ["-o", "--out", "--output"] {
            lab.run(&format!("{line} {flag} {index}{flag}")).ok();
            assert!(lab.path(&format!("{index}{flag}")).exists());
        }
    }
}

#[test]
fn too_much_memory_is_answered_in_its_own_unit() {
    let lab = Lab::new();
    for (memory, words) in [
        ("200mb", "200 MB is more than the library's 37.74 MB"),
        ("1.5GiB", "1.5 GiB is more than the library's 0.03515 GiB"),
        ("100.5%", "100.5% is more"),
        ("5/2", "M = 5/2 messages"),
    ] {
        let site = "--messages 2 --message-size 18MiB --users 2 --databases 2";
        lab.run(&format!("plan {site} --memory {memory}")).fails(2, &[words]);
    }
}

#[test]
fn list_takes_patterns_and_any_source() {
    let lab = Lab::with(&[("a.h", 10), ("sys/b.h", 10), ("sys/c.c", 10)]);
    let servers = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} --users 1 --memory 0", dbs(&servers)));
    lab.prefetch(&dbs(&servers), 1, "--memory 0");
    for source in ["lib.pack", "--cache c1", &dbs(&servers), &format!("--coordinator {site}")] {
        assert_eq!(lab.run(&format!("list {source} **/*.h a.h")).ok(), "10  a.h\n10  sys/b.h\n");
        assert_eq!(lab.run(&format!("list {source}")).ok().lines().count(), 3);
        lab.run(&format!("list {source} *.c")).fails(1, &["did you mean \"**/*.c\""]);
    }
    let typed = lab.run_with("MUPIR_DB", "127.0.0.1:1", &format!("list sys --coordinator {site}"));
    assert_eq!(typed.ok().lines().count(), 2);
    lab.run_with("MUPIR_LIBRARY", "lib", "list --cache c1").ok();
    lab.run(&format!("list --cache c1 --coordinator {site}")).fails(2, &["only one"]);
}

#[test]
fn help_and_tables_fit_eighty_columns() {
    let lab = Lab::sample(40, 1001);
    let help = lab.run("--help").ok();
    let commands =
        help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands = commands.filter(|line| !line.starts_with("   ") && !line.contains("  help "));
    let names = commands.map(|line| line.split_whitespace().next().unwrap());
    let mut lines = Vec::from_iter(
        names.flat_map(|name| ["-h", "--help"].map(|flag| format!("{name} {flag}"))),
    );
    assert!(lines.len() > 20);
    lines.extend(
        [
            "--help",
            "pack lib -o lib.pack --from lib.pack",
            "demo --library lib.pack --users 200 --memory 23%",
            "measure --library lib.pack --users 7,11 --memory 23%,1/7 --scheme best,no-privacy",
            "plan --messages 1000 --users 200 --databases 2",
            "plan --messages 1000 --users 200 --databases 3 --memory 23% --asking 9",
            "plan lib.pack --users 100,200 --asking 3,100 --databases 2,3 --memory 23%,1/7",
            "plan lib.pack --users 20 --databases 2 --memory 23% --scheme sealed",
            "audit --messages 2 --users 3 --databases 2 --memory 1/3",
            "explain --messages 2 --users 3 --databases 2 --memory 1/3 --demands 1,1,2",
        ]
        .map(String::from),
    );
    let outputs = Vec::from_iter(lines.iter().map(|line| lab.run(line).ok()));
    let wide = Vec::from_iter(
        outputs.iter().flat_map(|text| text.lines()).filter(|line| line.chars().count() > 80),
    );
    assert!(wide.is_empty(), "{wide:#?}");
}

#[test]
#[cfg(target_os = "linux")]
fn a_terminal_shows_that_a_user_waits_for_a_round() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let site =
        lab.server(&format!("coordinate {} --users 2 --memory 1 --window 1h", dbs(&servers)));
    lab.prefetch(&dbs(&servers), 2, "--memory 1");
    let get = |name: &str, user: u32| format!("get {name} --coordinator {site} --cache c{user}");
    let line = format!("-qefc '{} {}' screen", env!("CARGO_BIN_EXE_mupir"), get("a", 1));
    let waiting = Process::spawn(lab.program("/usr/bin/script", &line).env("TERM", "xterm"));
    let screen = || std::fs::read_to_string(lab.path("screen")).unwrap_or_default();
    until("the spinner", || screen().contains("waiting for a round").then_some(()));
    let piped = lab.run(&get("b", 2));
    assert!(waiting.wait().ok().contains("hash checked") && piped.stderr.is_empty());
}
