//! What the commands say and refuse when they start.

use super::http::{Gateway, STEADY, library};
use crate::support::proxy::Proxy;
use crate::support::{Lab, dbs, noise, until};

#[test]
fn wrong_usage_explains_the_choice() {
    let lab = Lab::two(100);
    let databases = lab.databases::<2>();
    let run = |flags: &str| lab.run(&format!("gateway {} {flags}", dbs(&databases)));
    run("").fails(2, &["--steady RATE", "--on-demand", "--coordinator", "when"]);
    run("--steady 1Mbit --on-demand").fails(2, &["cannot be used with"]);
    run("--on-demand --listen 0.0.0.0:0").fails(2, &["other hosts", "--insecure"]);
    run("--on-demand --allow-host docs.test:80").fails(2, &["no port"]);
    run(&format!("--on-demand --listen {}", databases[0])).fails(1, &["cannot listen", "--listen"]);
    lab.run("demo --browse").fails(2, &["--library"]);
}

#[test]
fn through_a_coordinator_it_needs_a_cache_only_if_the_site_has_them() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", &noise("b", 9000))]);
    let databases = lab.databases::<2>();
    let site = |memory: &str| {
        lab.server(&format!("coordinate {} --users 2 --memory {memory} {STEADY}", dbs(&databases)))
    };
    let (without, with) = (site("0"), site("50%"));
    let gateway = Gateway::start(&lab, &format!("--coordinator {without} --timeout 60s"));
    gateway.get("/a").assert_is(200, &lab.read("lib/a"));
    lab.run(&format!("gateway --listen 127.0.0.1:0 --coordinator {with}")).fails(2, &["--cache"]);
}

#[test]
fn what_cannot_have_steady_rounds_is_refused_with_its_remedy() {
    let lab = library(&[("a", &noise("a", 4000)), ("b", &noise("b", 4000))]);
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), 1, "--memory 0 --scheme product");
    let flags = format!("{} --cache c1 {STEADY}", dbs(&databases));
    let refused = lab.run(&format!("gateway --listen 127.0.0.1:0 {flags}"));
    refused.fails(2, &["lanes", "mupir prefetch"]);
    lab.run(refused.stderr.split_once("  mupir ").unwrap().1).ok();
    Gateway::start(&lab, &flags).get("/a").assert_is(200, &lab.read("lib/a"));

    let other_id = "0".repeat(32);
    let pinned = format!("gateway --listen 127.0.0.1:0 {flags} --expect-library {other_id}");
    lab.run(&pinned).fails(1, &["not the expected", &other_id]);

    (0..80).for_each(|file| lab.write(&format!("mixed/small-{file}"), &noise("small", 100 + file)));
    (0..40).for_each(|file| {
        lab.write(&format!("mixed/large-{file}"), &noise("large", 200_000 + file))
    });
    lab.run("pack mixed -o mixed.pack --size-classes").ok();
    let with_classes = [(); 2].map(|()| lab.server("serve mixed.pack"));
    lab.run(&format!("gateway --listen 127.0.0.1:0 {} {STEADY}", dbs(&with_classes)))
        .fails(2, &["one size class", "--message-size auto"]);
}

#[test]
fn it_says_what_the_databases_see_and_stops_on_a_signal() {
    let lab = Lab::two(100);
    let databases = lab.databases::<2>();
    for (pace, words) in [
        ("--steady 1Mbit", "neither what is read, nor when"),
        ("--steady 1Mbit --linger 1min", "roughly when someone is active"),
        ("--on-demand", "sees when and how much is read"),
    ] {
        let gateway = Gateway::start(&lab, &format!("{} {pace}", dbs(&databases)));
        assert!(gateway.process.log().contains(words));
        gateway.process.reload("reloaded");
        gateway.get("/a").assert_is(200, &lab.read("lib/a"));
        let status = gateway.get("/?status");
        status.assert_says(200, words);
        status.assert_says(200, &databases[1].address);
        gateway.process.signal("TERM");
        gateway.process.wait().ok();
    }
}

#[test]
fn the_demo_serves_a_folder_until_it_is_interrupted() {
    let lab = Lab::new();
    lab.write("site/index.html", &b"<p>hello".repeat(5000));
    lab.write("site/photo.jpg", &noise("photo", 50_000));
    let gateway = Gateway::of(lab.spawn("demo --library site --browse"));
    gateway.get("/").assert_is(200, &lab.read("site/index.html"));
    gateway.get("/photo.jpg").assert_is(200, &lab.read("site/photo.jpg"));
    gateway.get("/?status").assert_says(200, "Rounds are steady");
    gateway.process.signal("INT");
    assert!(gateway.process.wait().ok().contains("One host gives no privacy"));
    assert!(lab.names("tmp").is_empty());
}

#[test]
fn it_listens_while_its_servers_are_down_and_serves_once_they_are_up() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", &noise("b", 9000))]);
    let [first, second] = lab.databases();
    let to_first = Proxy::to(&first);
    let site = format!("coordinate --db {to_first} --db {second} --users 2 --memory 50% {STEADY}");
    let coordinator = lab.server(&site);
    let to_site = Proxy::to(&coordinator);
    lab.run(&format!("prefetch --coordinator {to_site} --user 1 --cache cache")).ok();
    drop((first, coordinator));

    let mut restarted = Vec::new();
    let direct = format!("--db {to_first} --db {second} --on-demand");
    for (flags, proxy, server) in
        [(direct.as_str(), &to_first, "serve lib.pack"), ("--cache cache", &to_site, &site)]
    {
        let gateway = Gateway::start(&lab, flags);
        assert!(gateway.process.log().contains("waiting for its servers"));
        for path in ["/a", "/?status"] {
            gateway.get(path).assert_says(503, &proxy.to_string());
        }
        restarted.push(lab.server(server));
        proxy.switch(restarted.last().unwrap());
        until("the gateway to start", || (gateway.get("/?status").status == 200).then_some(()));
        gateway.get("/a").assert_is(200, &lab.read("lib/a"));
    }
}

#[test]
fn the_variables_of_a_database_beside_it_leave_a_gateway_as_it_is() {
    let lab = library(&[("a", b"a")]);
    let databases = lab.databases::<2>();
    let line = format!("gateway --listen 127.0.0.1:0 {} {STEADY}", dbs(&databases));
    let variables =
        ["MUPIR_CLIENT_CA", "MUPIR_TLS_CERT", "MUPIR_METRICS"].map(|name| (name, "none"));
    let gateway = Gateway::of(crate::support::Process::spawn(lab.command(&line).envs(variables)));
    gateway.get("/a").assert_is(200, b"a");
    lab.run_with("MUPIR_GATEWAY_CLIENT_CA", "none", &line).fails(2, &["--tls-cert"]);
}
