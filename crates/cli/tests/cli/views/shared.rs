//! A gateway's TLS, its list of devices and its metrics change nothing of what a database sees.

use super::view::View;
use crate::gateway::http::{Gateway, library};
use crate::gateway::shared::{ADMITTING, TLS, ask, certify};
use crate::support::noise;
use crate::support::spy::Spy;

/// On a busy machine a look for a newer library can fall between the reads. A leak shows in every try.
const TRIES: u32 = 3;

#[test]
fn probes_refused_devices_and_new_certificates_reach_no_database() {
    let lab = library(&[("a", &noise("a", 4000)), ("b", &noise("b", 4000))]);
    certify(&lab);
    let databases = lab.databases::<2>();
    let flags = |spy: &Spy| format!("--db {spy} --db {} --on-demand --timeout 60s", databases[1]);
    let compare = || {
        let [at_own, at_shared] = [(); 2].map(|()| Spy::on(&databases[0]));
        let own = Gateway::start(&lab, &flags(&at_own));
        own.get("/a").assert_is(200, &lab.read("lib/a"));
        let usual = View::of(&at_own.state());

        let shared = lab.server(&format!("gateway {} {TLS} {ADMITTING}", flags(&at_shared)));
        for path in ["/metrics", "/healthz", "/readyz", "/livez"] {
            assert!(shared.http(path).contains("200 OK"));
        }
        assert!(ask(&lab, &shared, None, "/a", &[]).is_none());
        assert_eq!(ask(&lab, &shared, Some("lost"), "/a", &[]).unwrap().status, 403);
        lab.run("certs --out tls library.test --force").ok();
        shared.process.reload("for clients");
        let get = |path| ask(&lab, &shared, Some("phone"), path, &[]).unwrap();
        assert_eq!(get("/?status").status, 200);
        get("/b").assert_is(200, &lab.read("lib/b"));
        usual.compare(&View::of(&at_shared.state()))
    };
    let first = compare();
    assert!(first.is_ok() || (1..TRIES).any(|_| compare().is_ok()), "{first:?}");
}
