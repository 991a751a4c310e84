//! How a signature gets from beside a pack to a user, and how its expiry is told of.

use std::time::{Duration, Instant, SystemTime};

use super::{DAY, GAUGE, expiry_seconds, publish, signed_lab, update};
use crate::gateway::http::{Gateway, STEADY};
use crate::shards::front;
use crate::support::{Lab, dbs, until};
use crate::updates::roll_out;

fn remembers(lab: &Lab, cache: &str, serial: u64) -> bool {
    let text = String::from_utf8(lab.read(&format!("{cache}.publisher"))).unwrap();
    text.contains(&format!("\nserial {serial}\n"))
}

fn status_page(gateway: &Gateway) -> String {
    String::from_utf8(gateway.get("/?status").body).unwrap()
}

#[test]
fn split_shards_and_fronts_carry_a_signature_and_its_renewal() {
    let lab = signed_lab();
    lab.run("split lib.pack --shards 2 -o shards").ok();
    let shards = [1, 2].map(|shard| lab.server(&format!("serve shards/shard-{shard}-of-2.pack")));
    let front = front(&lab, &shards, "");
    let whole = lab.server("serve lib.pack");
    front.await_metric(GAUGE, expiry_seconds(&lab));
    assert_eq!(whole.metric(GAUGE), expiry_seconds(&lab));

    // Only one shard has the renewal.
    lab.run("sign lib.pack --key key --valid-for 60d").ok();
    lab.write("shards/shard-2-of-2.pack.sig", &lab.read("lib.pack.sig"));
    roll_out(&shards[1..]);
    front.await_metric(GAUGE, expiry_seconds(&lab));
    let servers = [whole, front];
    lab.prefetch(&dbs(&servers), 1, "--memory 0 --publisher key.pub");
    assert!(remembers(&lab, "c1", 2));
}

#[test]
fn a_bad_renewal_leaves_a_database_its_signature_and_an_update_does_not_inherit_it() {
    let lab = signed_lab();
    let servers = lab.databases::<1>();
    let (good, seconds) = (lab.read("lib.pack.sig"), expiry_seconds(&lab));
    lab.write("lib.pack.sig", &good[..100]);
    roll_out(&servers);
    assert!(servers[0].process.log().contains("a signature is not passed on"));
    assert_eq!(servers[0].metric(GAUGE), seconds);

    lab.write("lib.pack.sig", &good);
    update(&lab, "second", "");
    roll_out(&servers);
    assert!(servers[0].process.log().contains("another version of the library"));
    servers[0].await_metric(GAUGE, 0);
}

#[test]
fn a_get_takes_up_a_renewal_with_no_refresh_and_all_warn_before_the_expiry() {
    let lab = signed_lab();
    publish(&lab, &[], 2, SystemTime::now() + DAY);
    let servers = lab.databases::<2>();
    let site =
        lab.server(&format!("coordinate {} --users 2 --memory 25% --window 0", dbs(&servers)));
    assert_eq!(site.metric(GAUGE), expiry_seconds(&lab));
    for server in [&servers[0], &site] {
        until("a warning", || server.process.log().contains("must renew").then_some(()));
    }
    lab.prefetch(&dbs(&servers), 2, "--memory 25% --publisher key.pub");
    let outcome = lab.run("get a --cache c1 -o first");
    assert!(
        outcome.status.success() && outcome.stderr.contains("must renew"),
        "{}",
        outcome.stderr
    );

    publish(&lab, &servers, 3, SystemTime::now() + 30 * DAY);
    let outcome = lab.run("get a --cache c1 -o second");
    assert!(
        outcome.status.success() && !outcome.stderr.contains("must renew"),
        "{}",
        outcome.stderr
    );
    assert!(remembers(&lab, "c1", 3));
    // A coordinator has seen the renewal by the end of its next round.
    for file in ["third", "fourth"] {
        lab.run(&format!("get a --cache c2 --coordinator {site} -o {file}")).ok();
    }
    assert!(remembers(&lab, "c2", 3) && site.metric(GAUGE) == expiry_seconds(&lab));
}

#[test]
fn a_steady_site_follows_signed_updates_and_stops_at_the_expiry_until_a_renewal() {
    let lab = signed_lab();
    let servers = lab.databases::<2>();
    let flags = format!("{} --users 1 --memory 0 {STEADY} --publisher key.pub", dbs(&servers));
    let site = lab.server(&format!("coordinate {flags}"));
    let gateway =
        Gateway::start(&lab, &format!("--coordinator {site} --publisher key.pub --timeout 60s"));
    let direct = Gateway::start(&lab, &format!("{} {STEADY} --publisher key.pub", dbs(&servers)));
    let gateways = [gateway, direct];
    let all_give = |status: u16, body: Option<&[u8]>| {
        let gives = |gateway: &Gateway| {
            let reply = gateway.get("/a");
            reply.status == status && body.is_none_or(|body| reply.body == body)
        };
        gateways.iter().all(gives).then_some(())
    };
    assert!(status_page(&gateways[0]).contains("serial 1, which expires at"));

    let first = lab.read("lib/a");
    update(&lab, "second", "--sign other");
    roll_out(&servers);
    for process in [&site.process, &gateways[1].process] {
        until("a refusal", || process.log().contains("signed by another key").then_some(()));
    }
    all_give(200, Some(&first)).unwrap();
    lab.run("sign lib.pack --key key --valid-for 30d").ok();
    roll_out(&servers);
    until("the update", || all_give(200, Some(&lab.read("lib/a"))));

    // A busy machine may need longer to take up a signature before it expires.
    let is_taken = |serial: u64| {
        let (started, life) = (Instant::now(), Duration::from_secs(4 << (serial - 4)));
        publish(&lab, &servers, serial, SystemTime::now() + life);
        let has_it =
            |gateway: &Gateway| status_page(gateway).contains(&format!("serial {serial},"));
        until("the renewal", || {
            gateways
                .iter()
                .all(has_it)
                .then_some(true)
                .or((started.elapsed() > life).then_some(false))
        })
    };
    assert!((4..8).any(is_taken));
    assert!(status_page(&gateways[0]).contains("must renew"));
    until("the expiry", || all_give(502, None));
    assert_eq!(gateways[1].get("/missing").status, 502);
    lab.run(&format!("get a --coordinator {site} -o out")).fails(1, &["expired"]);

    publish(&lab, &servers, 8, SystemTime::now() + 30 * DAY);
    until("the renewal", || all_give(200, Some(&lab.read("lib/a"))));
    assert_eq!(site.metric(GAUGE), expiry_seconds(&lab));
}
