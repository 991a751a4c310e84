//! What readers and programs are told when something fails.

use super::http::{Gateway, library};
use crate::support::spy::{Fault, Spy};
use crate::support::{dbs, noise};

const BROWSER: &[&str] = &["Accept: text/html,*/*;q=0.8"];

#[test]
fn a_browser_gets_a_page_that_says_whether_to_wait_and_a_program_gets_a_line() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", b"b")]);
    let databases = lab.databases::<2>();
    let flags = format!("{} --on-demand --timeout 5s", dbs(&databases));
    let gateway = Gateway::start(&lab, &flags);
    let check = |gateway: &Gateway, method, path, status, words: [&str; 2]| {
        let page = gateway.ask(method, path, BROWSER);
        assert!(page.header("content-type").starts_with("text/html"));
        words.iter().for_each(|words| page.assert_says(status, words));
        assert!(!page.text().contains("<script") && !page.text().contains("refresh"));
        let line = gateway.ask(method, path, &["Accept: */*"]);
        assert!(line.header("content-type").starts_with("text/plain"));
        line.assert_says(status, "mupir: ");
    };
    check(&gateway, "GET", "/%3Cscript%3E", 404, ["No such page", "will not help"]);
    check(&gateway, "POST", "/a", 405, ["forms", "will not help"]);
    let status = gateway.get("/?status");
    status.assert_says(200, "Working");
    status.assert_says(200, "Today (UTC) it has received");

    let spy = Spy::on(&databases[0]);
    let cheated = Gateway::start(&lab, &format!("--db {spy} --db {} --on-demand", databases[1]));
    spy.state().fault = Some((0, Fault::Flip));
    cheated.ask("GET", "/a", BROWSER).assert_says(502, "A server sent a wrong answer");
    check(&cheated, "GET", "/a", 502, ["Halted", "Tell whoever runs"]);

    drop(databases);
    check(&gateway, "GET", "/a", 503, ["cannot be reached", "Wait a minute"]);
    gateway.get("/?status").assert_says(200, "The library cannot be reached");
    check(&Gateway::start(&lab, &flags), "GET", "/a", 503, ["not open yet", "Wait a minute"]);
}
