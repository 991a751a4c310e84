//! Where the work of a large round goes: the CPU time of each kind of process.

use futures_util::future::join_all;
use futures_util::stream;
use mupir_wire::internal::REVISION;
use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::{self, user_event::Event};

use crate::figure;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Server, dbs};

const USERS: u32 = 200;
const ROUNDS: u32 = 5;
/// Linux counts CPU time in these.
const TICKS_PER_SECOND: f64 = 100.0;
/// Where a process's own times, and those of its ended children, stand after its name in `stat`.
pub(crate) const OWN_TIMES: usize = 11;
pub(crate) const CHILDREN_TIMES: usize = 13;

/// 200 users with 25% caches of a 1 GiB library. One is a real process, and the others only read
/// their streams, since all their caches would take 50 GiB.
pub(crate) fn large_round() {
    let lab = Lab::sample(1024, "1MiB");
    let databases = lab.databases::<2>();
    let site = lab.server(&format!(
        "coordinate {} --users {USERS} --memory 25% --window 1h",
        dbs(&databases)
    ));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
    let mut client = CoordinatorClient::new(channel(&site));
    let plan = RUNTIME
        .block_on(client.get_plan(pb::PlanRequest { revision: REVISION, ..Default::default() }))
        .unwrap()
        .into_inner();

    let own = |server: &Server| cpu_seconds(&server.process.child.id().to_string(), OWN_TIMES);
    let times = || [own(&databases[0]), own(&site), cpu_seconds("self", CHILDREN_TIMES)];
    let (before, mut peak) = (times(), [0; 2]);
    for _ in 0..ROUNDS {
        let others =
            (1..USERS).map(|user| RUNTIME.spawn(read_round(site.to_string(), plan.clone(), user)));
        let others = Vec::from_iter(others);
        let get = lab.spawn(&format!("get file-7.bin --coordinator {site} --cache c --force"));
        while get.anonymous_bytes().is_some() {
            for (peak, server) in peak.iter_mut().zip([&databases[0], &site]) {
                *peak = server.process.anonymous_bytes().unwrap().max(*peak);
            }
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        get.wait().ok();
        assert!(RUNTIME.block_on(join_all(others)).iter().all(Result::is_ok));
    }
    let after = times();
    let memory = |bytes: u64| format!("peak anonymous memory {} MiB", bytes >> 20);
    let details = [memory(peak[0]), memory(peak[1]), "the whole `get` process".to_owned()];
    for (index, (name, detail)) in
        ["a database", "the coordinator", "one user"].into_iter().zip(details).enumerate()
    {
        figure(
            &format!("CPU seconds of {name}"),
            (after[index] - before[index]) / f64::from(ROUNDS),
            detail,
        );
    }
}

async fn read_round(site: String, plan: pb::SitePlan, user: u32) {
    let want = pb::Want { plan: plan.plan, messages: vec![user], ..Default::default() };
    let wants = Event::Wants(pb::Wants {
        user,
        library_id: plan.library_id,
        classes: vec![want],
        ..Default::default()
    });
    let call = stream::iter([pb::UserEvent { event: Some(wants) }]);
    let mut events =
        CoordinatorClient::new(channel(&site)).retrieve(call).await.unwrap().into_inner();
    while events.message().await.unwrap().is_some() {}
}

pub(crate) fn cpu_seconds(process: &str, first: usize) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let fields = stat.rsplit(')').next().unwrap().split_whitespace().skip(first).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
