//! Where features meet: what a database could learn from dummies, from spoiling, and from refusing.

use tonic::{Code, Status};

use crate::sealed::name;
use crate::support::proxy::going_away;
use crate::support::spy::{Fault, Listing, Spy, State};
use crate::support::{Lab, Outcome, Server, dbs};
use crate::views::together::{ask_together, coordinator_for};
use crate::views::view::{Relation, View};

/// One database, and sealed caches whose plan has two segments with selectors.
struct SealedSite {
    lab: Lab,
    database: Server,
}

impl SealedSite {
    fn new(users: u32, memory: &str, filled: &[u32]) -> Self {
        let lab = Lab::sample(128, "4KiB");
        let database = lab.server("serve lib.pack");
        let plan = format!("--users {users} --memory {memory} --scheme sealed");
        for user in filled {
            lab.run(&format!("prefetch --db {database} {plan} --user {user} --cache c{user}")).ok();
        }
        Self { lab, database }
    }

    /// A direct round, with one request for each of `requests`, which are users.
    fn view_of(&self, requests: &[u32]) -> View {
        let spy = Spy::on(&self.database);
        let want = |(file, user): (u32, &u32)| format!("c{user}={}", name(file));
        let wants = Vec::from_iter((1..).zip(requests).map(want)).join(" ");
        self.lab.run(&format!("round --db {spy} --want {wants} --out out --force")).ok();
        View::of(&spy.stop())
    }

    #[track_caller]
    fn assert_same_view(&self, one: &[u32], other: &[u32]) {
        let view = self.view_of(one);
        assert!(!view.relations.is_empty(), "no request has two segments");
        if let Err(difference) = view.compare(&self.view_of(other)) {
            panic!("for {one:?} and {other:?}, {difference}");
        }
    }
}

#[test]
fn sealed_dummies_repeat_their_bits_in_both_segments_as_requests_do() {
    let site = SealedSite::new(6, "25%", &[1, 2, 5]);
    let in_both = |user: usize| Relation { requests: [user, 6 + user], differences: 0 };
    let everyone = Vec::from_iter((0..6).map(in_both));
    assert_eq!(site.view_of(&[2, 5]).relations, everyone);

    let spy = Spy::on(&site.database);
    let coordinator = coordinator_for(&site.lab, &[1, 5], &format!("--db {spy} --scheme sealed"));
    let words = |user: u32| format!("{} --cache c{user}", name(user));
    for outcome in ask_together(&site.lab, &coordinator, &[1, 5], words) {
        outcome.ok();
    }
    assert_eq!(View::of(&spy.stop()).relations, everyone);
}

#[test]
fn sealed_selectors_do_not_show_who_has_several_names() {
    let site = SealedSite::new(6, "25%", &[1, 2, 5]);
    site.assert_same_view(&[2, 2, 5], &[1, 1]);
}

#[test]
fn sealed_selectors_do_not_show_who_asks_when_users_share_a_member() {
    let site = SealedSite::new(30, "30%", &[1, 2, 16, 30]);
    site.assert_same_view(&[1], &[30]);
    site.assert_same_view(&[1, 2], &[30, 16, 2]);
    site.assert_same_view(&[1, 1], &[30, 30, 16, 16, 2]);
}

/// The flags for each route to `spies`, and the coordinator that one of them names.
fn both_routes(lab: &Lab, spies: &[Spy], scheme: &str) -> ([String; 2], Server) {
    let coordinator = coordinator_for(lab, &[1], &format!("{} --scheme {scheme}", dbs(spies)));
    ([dbs(spies), format!("--coordinator {coordinator}")], coordinator)
}

#[track_caller]
fn assert_fails_whole(lab: &Lab, words: &str) {
    let outcome = lab.run(&format!("get {words} -o out/"));
    assert!(!outcome.status.success(), "get {words} did not fail");
    outcome.fails(1, &["wrong answer"]);
    let is_empty = !lab.path("out").exists() || lab.names("out").is_empty();
    assert!(is_empty, "get {words} saved {:?}", lab.names("out"));
}

#[test]
fn one_spoiled_message_in_a_sealed_segment_that_is_sent_whole_fails_every_demand() {
    const SIZE: usize = 20 * 1024;
    /// Three fifths of each message come first in the answer, message after message.
    const SENT_WHOLE: usize = SIZE * 3 / 5;
    let lab = Lab::sample(4, SIZE);
    let database = lab.server("serve lib.pack");
    let plan = "--users 8 --user 3 --memory 10% --scheme sealed --tickets 16";
    lab.run(&format!("prefetch --db {database} {plan} --cache c")).ok();
    let spies = [Spy::on(&database)];
    let (routes, _coordinator) = both_routes(&lab, &spies, "sealed");

    for route in routes {
        for spoiled in [0, 3] {
            spies[0].state().fault = Some((spoiled * SENT_WHOLE + 100, Fault::Flip));
            for file in 1..=4 {
                assert_fails_whole(&lab, &format!("{} {route} --cache c", name(file)));
            }
        }
    }
}

#[test]
fn with_hide_size_one_spoiled_class_fails_a_file_of_any_class() {
    let lab = crate::classes::library();
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), 1, "--memory 25%");
    let spies = databases.each_ref().map(Spy::on);
    let (routes, _coordinator) = both_routes(&lab, &spies, "best");

    for route in routes {
        for spoiled in 0..3 {
            spies[0].state().spoiled_class = Some(spoiled);
            for file in ["large/7", "small/7"] {
                assert_fails_whole(&lab, &format!("{file} {route} --cache c1 --hide-size"));
            }
        }
    }
}

#[test]
fn with_as_many_names_as_messages_one_spoiled_request_fails_every_demand() {
    let lab = Lab::sample(3, 6000);
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), 1, "--memory 0 --scheme compact");
    let spies = databases.each_ref().map(Spy::on);
    let (routes, _coordinator) = both_routes(&lab, &spies, "best");

    spies[0].state().fault = Some((0, Fault::Flip));
    for route in routes {
        for files in [[1, 1, 1], [2, 2, 2], [2, 3, 3], [1, 2, 3]] {
            assert_fails_whole(&lab, &format!("{} {route} --cache c1", files.map(name).join(" ")));
        }
    }
}

#[test]
fn a_spoiled_dummy_that_rounds_up_a_pattern_fails_its_files() {
    const SIZE: usize = 1000;
    let lab = Lab::sample(20, SIZE);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let pattern = "file-1.bin file-2.bin 'file-3.b*'";
    for request in 0..4 {
        spies[0].state().fault = Some((request * SIZE, Fault::Flip));
        assert_fails_whole(&lab, &format!("{pattern} {}", dbs(&spies)));
    }
}

/// Three users, whose first database misbehaves once their coordinator has started.
struct RefusingSite {
    lab: Lab,
    databases: [Server; 2],
}

impl RefusingSite {
    fn new(scheme: &str) -> Self {
        let lab = Lab::sample(64, 1200);
        let databases = lab.databases::<2>();
        let tickets = if scheme == "sealed" { "--tickets 32" } else { "" };
        lab.prefetch(&dbs(&databases), 3, &format!("--memory 50% --scheme {scheme} {tickets}"));
        Self { lab, databases }
    }

    /// What the first database sees of a round that fails for all of `askers`.
    fn failed_round(&self, askers: &[u32], flags: &str, misbehave: impl Fn(&mut State)) -> State {
        let spy = Spy::on(&self.databases[0]);
        let flags = format!("--db {spy} --db {} {flags}", self.databases[1]);
        let coordinator = coordinator_for(&self.lab, askers, &flags);
        misbehave(&mut spy.state());
        let words = |user: u32| format!("{} --cache c{user}", name(user));
        for outcome in ask_together(&self.lab, &coordinator, askers, words) {
            outcome.fails(1, &[]);
        }
        drop(coordinator);
        spy.stop()
    }

    fn compare_askers(&self, misbehave: impl Fn(&mut State)) -> Result<(), String> {
        let one = self.failed_round(&[2], "", &misbehave);
        let all = self.failed_round(&[1, 2, 3], "", &misbehave);
        View::of(&one).compare(&View::of(&all))
    }
}

#[test]
fn a_refused_query_causes_the_same_calls_however_many_asked() {
    for scheme in ["compact", "sealed"] {
        let site = RefusingSite::new(scheme);
        for code in [
            Code::PermissionDenied,
            Code::OutOfRange,
            Code::InvalidArgument,
            Code::Unimplemented,
            Code::FailedPrecondition,
        ] {
            let refuse = |spy: &mut State| spy.refusals = vec![Status::new(code, "no"); 100];
            assert_eq!(site.compare_askers(refuse), Ok(()), "{scheme}, {code:?}");
        }
    }
}

#[test]
fn a_refused_or_false_description_causes_the_same_calls_however_many_asked() {
    /// A coordinator that has lost its databases also looks for them on a timer.
    const TRIES: usize = 5;
    let site = RefusingSite::new("compact");
    let misdeeds: [fn(&mut State); 3] = [
        |spy| spy.describe_refusal = Some(Status::permission_denied("no")),
        |spy| spy.listing = Some(Listing::OnlyAnUnknown),
        |spy| spy.describe_refusal = Some(Status::failed_precondition("no")),
    ];
    for misbehave in misdeeds {
        let differences = (0..TRIES).map_while(|_| site.compare_askers(misbehave).err());
        let differences = Vec::from_iter(differences);
        assert!(differences.len() < TRIES, "{}", differences[0]);
    }
}

#[test]
fn a_database_that_stays_busy_gets_one_query_and_no_call_from_any_asker() {
    let site = RefusingSite::new("compact");
    let refuse = |spy: &mut State| spy.refusals = vec![Status::unavailable("busy"); 1000];
    let state = site.failed_round(&[1, 2, 3], "--timeout 2s", refuse);
    assert!(state.answers.iter().all(|query| *query == state.answers[0]));
    assert_eq!(state.call_names().last(), Some(&"Answer"));
}

/// A sealed user asks a coordinator whose database is at `database`, and must not ask again.
fn assert_asks_once(lab: &Lab, database: &impl ToString) -> Outcome {
    let tickets = lab.names("c1.tickets").len();
    let flags = format!("--db {} --scheme sealed --timeout 1s", database.to_string());
    let coordinator = coordinator_for(lab, &[1], &flags);
    let outcome = lab.run(&format!("get {} --coordinator {coordinator} --cache c1", name(1)));
    assert_eq!(coordinator.metric("requests_total"), 1);
    assert_eq!(lab.names("c1.tickets").len(), tickets - 1);
    assert!(outcome.stderr.len() < 4096 && !outcome.stderr.contains("trying again"));
    outcome
}

#[test]
fn a_long_reason_from_a_database_gives_one_error_for_one_request_and_one_ticket() {
    let lab = Lab::sample(64, 1200);
    let database = lab.server("serve lib.pack");
    lab.prefetch(&format!("--db {database}"), 1, "--memory 50% --scheme sealed --tickets 12");

    // A header spells each of the second kind of character in six bytes.
    for reason in ["x".repeat(70_000), "é".repeat(35_000), "x".repeat(15_000)] {
        let proxy = going_away(&database, &reason);
        assert_asks_once(&lab, &proxy).fails(1, &[&format!("database {proxy}")]);

        let spy = Spy::on(&database);
        spy.state().refusals = vec![Status::permission_denied(reason); 100];
        assert_asks_once(&lab, &spy).fails(1, &[&format!("database {spy}")]);
    }
}
