//! Sentences of `docs/threat-model.md` beside its seven rules, with those that say what does show.

use futures_util::stream;
use mupir_client::Cache;
use mupir_client::internal::wants_for;
use mupir_core::internal::{Bitmap, Run};
use mupir_wire::internal::REVISION;
use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::{self, round_event::Event, user_event};
use prost::Message;

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, Spy, channel};
use crate::support::{Lab, Server, dbs, noise, until};
use crate::updates::roll_out;
use crate::views::together::{ask_together, coordinator_for};
use crate::views::view::selectors;

const SIZE: usize = 1200;

/// Two databases behind spies. File `file-NN` is message NN, of 64.
struct Site {
    lab: Lab,
    databases: [Server; 2],
    spies: [Spy; 2],
}

impl Site {
    fn new() -> Self {
        let names = Vec::from_iter((0..64).map(|message| format!("file-{message:02}")));
        let lab = Lab::with(&Vec::from_iter(names.iter().map(|name| (name.as_str(), SIZE))));
        let databases = lab.databases::<2>();
        let spies = databases.each_ref().map(Spy::on);
        Self { lab, databases, spies }
    }

    /// Fills `c1`, `c2` and so on, unseen by the spies.
    fn fill(&self, users: u32, settings: &str) {
        self.lab.prefetch(&dbs(&self.databases), users, settings);
    }

    /// The spies forget its start.
    fn coordinator(&self, flags: &str) -> Server {
        let coordinator = self.lab.server(&format!("coordinate {} {flags}", dbs(&self.spies)));
        self.spies.iter().for_each(|spy| drop(spy.take()));
        coordinator
    }

    /// For each request, the messages at which the two databases' selectors differ.
    fn pooled_differences(&self) -> Vec<Vec<usize>> {
        let [first, second] = self.spies.each_ref().map(|spy| selectors(&spy.take()));
        let differences = first.iter().zip(&second).map(|(one, other)| {
            (0..one.columns.len()).filter(|&k| one.columns[k] != other.columns[k]).collect()
        });
        differences.collect()
    }
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

#[test]
fn two_databases_that_pool_their_queries_learn_every_demand() {
    let site = Site::new();
    site.fill(2, "--memory 50% --scheme compact");
    let wants = "--want c1=file-17 c2=file-42";
    site.lab.run(&format!("round {} {wants} --out out", dbs(&site.spies))).ok();
    assert_eq!(site.pooled_differences(), [[17], [42]]);
}

#[test]
fn a_users_recipes_show_the_demands_of_its_group() {
    let site = Site::new();
    let coordinator = site.coordinator("--users 2 --memory 50% --scheme compact --window 1h");
    site.lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c1")).ok();
    let other = site.lab.spawn(&format!("get file-17 --coordinator {coordinator} --cache c1"));

    let mut client = CoordinatorClient::new(channel(&coordinator));
    let request = pb::PlanRequest { revision: REVISION, ..Default::default() };
    let plan = RUNTIME.block_on(client.get_plan(request)).unwrap().into_inner();
    let classes = vec![pb::Want { plan: plan.plan, messages: vec![42], ..Default::default() }];
    let wants = pb::Wants { user: 1, library_id: plan.library_id, classes, ..Default::default() };
    let first = pb::UserEvent { event: Some(user_event::Event::Wants(wants)) };
    let mut events = RUNTIME.block_on(client.retrieve(stream::iter([first]))).unwrap().into_inner();
    let recipes =
        until("the recipes", || match RUNTIME.block_on(events.message()).unwrap().unwrap().event {
            Some(Event::Recipes(recipes)) => Some(recipes),
            _ => None,
        });

    let mut messages = recipes.segments[0].slots[0].terms.iter().step_by(2);
    assert!(messages.any(|&message| message == 17));
    other.wait().ok();
}

#[test]
fn a_name_never_leaves_its_user_and_two_files_of_a_message_make_the_same_call() {
    let lab = Lab::with(&[("large", SIZE), ("secret-one", 100), ("secret-two", 100)]);
    let databases = lab.databases::<2>();
    let coordinator = lab.server(&format!("coordinate {} --users 1 --memory 0", dbs(&databases)));
    lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c")).ok();
    let listing = lab.run("list lib.pack --json").json();
    let id = blake3::Hash::from_hex(listing["library_id"].as_str().unwrap()).unwrap();

    let [one, two] = ["secret-one", "secret-two"].map(|name| {
        let proxy = Proxy::to(&coordinator);
        lab.run(&format!("get {name} --coordinator {proxy} --cache c")).ok();
        let [_, sent] = proxy.recordings();
        assert!(contains(&sent, id.as_bytes()) && !contains(&sent, b"secret"));
        wants_in(&sent)
    });
    assert!(!one.classes.is_empty() && one == two);
}

#[test]
fn the_joint_audit_encodes_a_call_as_a_real_client_does() {
    let files = [("a", SIZE), ("b", SIZE), ("c", 2 * SIZE), ("d", 8 * SIZE)];
    let lab = Lab::with(&files);
    lab.run(&format!("pack lib -o lib.pack --message-size {SIZE} --force")).ok();
    let databases = lab.databases::<2>();
    for scheme in ["compact", "sealed"] {
        let settings = format!("--users 2 --memory 50% --scheme {scheme} --window 0");
        let coordinator = lab.server(&format!("coordinate {} {settings}", dbs(&databases)));
        lab.run(&format!("prefetch --coordinator {coordinator} --user 2 --cache {scheme}")).ok();
        let proxy = Proxy::to(&coordinator);
        lab.run(&format!("get c --coordinator {proxy} --cache {scheme} --force")).ok();
        let real = wants_in(&proxy.recordings()[1]);

        let cache = Cache::open(lab.path(scheme)).unwrap();
        let manifest = cache.manifest();
        let pieces = manifest.root().pieces(&manifest.find("c").unwrap().unwrap());
        let messages = cache.plan().site().messages();
        let run =
            Run::around(pieces.clone(), manifest.root().width_for(pieces.len() as u32), messages);
        let mut runs = vec![run];
        let mut sealed = Vec::new();
        if scheme == "sealed" {
            runs =
                (run.first..run.first + run.width).map(|first| Run { first, width: 1 }).collect();
            for bytes in &real.classes[0].selectors {
                sealed.push(Bitmap::from_bytes(bytes.clone(), messages).unwrap());
            }
        }
        let audited = wants_for(cache.plan(), 1, &runs, sealed);
        assert_eq!(pb::Wants { library_id: real.library_id.clone(), ..audited }, real);
    }
}

/// The call that a client `sent`, without the client's random number.
fn wants_in(sent: &[u8]) -> pb::Wants {
    let messages = messages_in(sent);
    let mut rest = &messages[..];
    // A gRPC message starts with a flag and its length.
    while let Some(([_, length @ ..], after)) = rest.split_first_chunk::<5>() {
        let (message, after) = after.split_at(u32::from_be_bytes(*length) as usize);
        if let Ok(pb::UserEvent { event: Some(user_event::Event::Wants(wants)) }) =
            pb::UserEvent::decode(message)
        {
            return pb::Wants { client: 0, ..wants };
        }
        rest = after;
    }
    panic!("no wants")
}

/// The contents of the DATA frames that an HTTP/2 client sent on one connection.
fn messages_in(sent: &[u8]) -> Vec<u8> {
    const PREFACE_BYTES: usize = 24;
    const DATA: u8 = 0;
    let mut rest = &sent[PREFACE_BYTES..];
    let mut messages = Vec::new();
    while let Some((header, after)) = rest.split_first_chunk::<9>() {
        let length = u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize;
        let (payload, after) = after.split_at(length.min(after.len()));
        if header[3] == DATA {
            messages.extend_from_slice(payload);
        }
        rest = after;
    }
    messages
}

#[test]
fn tls_agrees_on_a_post_quantum_key_and_hides_the_library() {
    /// A server's `key_share` extension of 1,124 bytes, for the group X25519MLKEM768.
    const HYBRID_KEY_SHARE: [u8; 6] = [0x00, 0x33, 0x04, 0x64, 0x11, 0xec];
    let lab = Lab::with(&[("secret-one", SIZE)]);
    lab.run("certs --out tls 127.0.0.1").ok();
    let server =
        lab.server("serve lib.pack --tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key");
    let proxy = Proxy::to(&server);
    assert!(lab.run(&format!("list --db {proxy} --ca tls/ca.pem")).ok().contains("secret-one"));
    let [received, _] = proxy.recordings();
    assert!(contains(&received, &HYBRID_KEY_SHARE) && !contains(&received, b"secret-one"));
}

#[test]
fn skip_absent_shows_which_members_ask_and_how_often() {
    let site = Site::new();
    site.fill(4, "--memory 25% --scheme compact");
    let round = format!("round {} --want c2=file-01 c4=file-02 c4=file-03", dbs(&site.spies));
    let requests = |flags: &str| {
        site.lab.run(&format!("{round} --out out --force {flags}")).ok();
        let query = site.spies[0].take().answers.remove(0).query.unwrap();
        (query.users, query.requests)
    };
    assert_eq!(requests("--skip-absent"), (0, vec![0, 1, 0, 2]));
    assert_eq!(requests(""), (8, vec![]));
}

#[test]
fn a_cache_of_another_plan_shows_as_a_query_of_its_own() {
    let site = Site::new();
    site.fill(2, "--memory 50% --scheme compact");
    let odd = "--users 4 --user 3 --memory 25% --scheme compact --cache c3";
    site.lab.run(&format!("prefetch {} {odd}", dbs(&site.databases))).ok();
    let requests_seen = |askers: &[u32]| {
        let coordinator = coordinator_for(&site.lab, askers, &dbs(&site.spies));
        let words = |user: u32| format!("file-0{user} --cache c{user} --force");
        for outcome in ask_together(&site.lab, &coordinator, askers, words) {
            outcome.ok();
        }
        selectors(&site.spies[0].take()).len()
    };
    assert_eq!(requests_seen(&[1, 2]), 2);
    assert_eq!(requests_seen(&[1, 3]), 2 + 4);
}

#[test]
fn prefetch_and_list_through_a_coordinator_reach_the_databases() {
    let site = Site::new();
    let coordinator = site.coordinator("--users 2 --memory 50%");
    site.lab.run(&format!("list --coordinator {coordinator}")).ok();
    assert!(!site.spies[0].take().calls.is_empty());
    site.lab.run(&format!("prefetch --coordinator {coordinator} --user 2 --cache c")).ok();
    let prefetches = site.spies[0].take().prefetches;
    assert!(!prefetches.is_empty() && prefetches.iter().all(|request| request.member == 1));
}

#[test]
fn an_update_shows_which_library_the_cache_had() {
    let site = Site::new();
    site.fill(1, "--memory 50% --scheme compact");
    for (cache, changed) in [("older", "file-00"), ("old", "file-01")] {
        site.lab.run(&format!("prefetch {} --cache c1", dbs(&site.databases))).ok();
        site.lab.write(cache, &site.lab.read("c1"));
        site.lab.write(&format!("lib/{changed}"), &noise(cache, SIZE));
        site.lab.run("pack lib -o lib.pack --from lib.pack").ok();
        roll_out(&site.databases);
    }
    let messages_fetched = |cache: &str| -> u32 {
        site.lab.run(&format!("prefetch {} --cache {cache}", dbs(&site.spies))).ok();
        site.spies[0].take().prefetches[0].messages.iter().map(|byte| byte.count_ones()).sum()
    };
    assert_eq!(["older", "old"].map(messages_fetched), [2, 1]);
}

#[test]
fn a_coordinator_cannot_hand_a_user_another_library_than_its_pin() {
    let site = Site::new();
    let coordinator = site.coordinator("--users 1 --memory 50%");
    let pin = "0".repeat(64);
    let flags = format!("--user 1 --cache c --expect-library {pin}");
    let outcome = site.lab.run(&format!("prefetch --coordinator {coordinator} {flags}"));
    outcome.fails(1, &["not the expected", &pin]);
    site.lab.assert_no("c");
}

#[test]
fn a_coordinator_cannot_move_a_sealed_cache_to_another_scheme() {
    let site = Site::new();
    site.fill(1, "--memory 50% --scheme sealed");
    let before = site.lab.read("c1");
    let coordinator = site.coordinator("--users 1 --memory 50% --scheme compact");
    let prefetch = format!("prefetch --coordinator {coordinator} --cache c1");

    site.lab.run(&format!("{prefetch} --user 1")).fails(1, &["sealed", "--force"]);
    assert_eq!(site.lab.run(&format!("{prefetch} --json")).json()["tickets_left"], 8);
    assert!(site.lab.read("c1") == before);
    let forced = site.lab.run(&format!("{prefetch} --user 1 --force --json")).json();
    assert!(forced["tickets_left"].is_null());
}

#[test]
fn a_request_that_is_given_up_shows_as_a_manifest_without_a_cache_and_not_at_all_with_one() {
    let site = Site::new();
    site.fill(1, "--memory 50%");
    site.lab.write("taken", b"taken");
    for words in ["typo", "file-01 -o taken"] {
        let get = format!("get {words} {}", dbs(&site.spies));
        site.lab.run(&get).fails(1, &[]);
        assert_eq!(site.spies[0].take().call_names(), ["Describe", "GetManifest"]);
        site.lab.run(&format!("{get} --cache c1")).fails(1, &[]);
        assert_eq!(site.spies[0].take().connections, 0);
    }
}
