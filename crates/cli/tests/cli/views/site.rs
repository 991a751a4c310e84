//! One library at a few databases, and rounds on it with a spy in front of each.

use std::fs;
use std::time::Duration;

use mupir_client::Cache;
use serde_json::Value;

use super::options::{Case, Demand, Kind, Library, Plan, Route};
use super::together::{ask_together, coordinator_for};
use super::view::View;
use crate::signatures::write_key;
use crate::support::spy::Spy;
use crate::support::{Lab, Outcome, Server, dbs, noise};
use crate::updates::roll_out;

/// The most that one user makes for one case, in each class.
const REQUESTS_FOR_A_CASE: u32 = 9;

pub(super) struct Site {
    lab: Lab,
    databases: [Server; 4],
    users: u32,
}

/// What one round showed.
pub(super) struct Round {
    /// For each database.
    pub(super) views: Vec<View>,
    /// For each command.
    pub(super) endings: Vec<Ending>,
    /// For each asker.
    pub(super) saved: Vec<Saved>,
    /// What the commands wrote to standard error.
    pub(super) log: String,
}

/// How a command ended.
#[derive(Debug, PartialEq)]
pub(super) struct Ending {
    pub(super) status: Option<i32>,
    /// That of its error, if it has one.
    kind: Value,
}

/// How many of its files a user has.
#[derive(Debug, PartialEq)]
pub(super) enum Saved {
    None,
    Some,
    All,
}

impl Site {
    /// The databases also hold an older library, which lacks the first file of each kind.
    pub(super) fn new(library: &Library) -> Self {
        let lab = Lab::new();
        write_key(&lab, "key");
        let write = |kind: &Kind, index: usize| {
            let name = kind.file(index);
            lab.write(&format!("lib/{name}"), &noise(&name, kind.bytes));
        };
        let pack = || lab.run(&format!("pack lib -o lib.pack {}", library.pack)).ok();

        for kind in library.kinds {
            (1..kind.files).for_each(|index| write(kind, index));
        }
        pack();
        let databases = lab.databases::<4>();
        library.kinds.iter().for_each(|kind| write(kind, 0));
        pack();
        roll_out(&databases);
        Self { lab, databases, users: library.users }
    }

    /// Gives every user a new cache.
    pub(super) fn fill(&self, plan: &Plan) {
        let Plan { scheme, memory, fleet: [databases, collude, spare], .. } = *plan;
        let settings = format!(
            "--scheme {scheme} --memory {memory} --collude {collude} --spare {spare} --force"
        );
        self.lab.prefetch(&dbs(&self.databases[..databases]), self.users, &settings);
        let cache = Cache::open(self.lab.path("c1")).unwrap();
        assert_eq!(cache.plan().parts().len(), plan.segments, "{settings}");
    }

    /// Leaves each sealed cache with enough tickets for a case.
    pub(super) fn top_up(&self) {
        for user in 1..=self.users {
            let cache = Cache::open(self.lab.path(&format!("c{user}"))).unwrap();
            let tickets = REQUESTS_FOR_A_CASE * cache.manifest().root().widest();
            if cache.tickets_left().is_some_and(|left| left < tickets) {
                let flags = format!("--cache c{user} --tickets {}", 2 * tickets);
                self.lab.run(&format!("prefetch {flags}")).ok();
            }
        }
    }

    /// `timeout` is how long a database may be silent.
    pub(super) fn round(
        &self,
        case: &Case,
        askers: &[u32],
        demand: Demand,
        timeout: Duration,
    ) -> Round {
        let lab = &self.lab;
        let [count, collude, spare] = case.plan.fleet;
        let spies = Vec::from_iter(self.databases[..count].iter().map(Spy::on));
        let databases = format!(
            "{} --collude {collude} --spare {spare} --timeout {}ms {}",
            dbs(&spies),
            timeout.as_millis(),
            case.library.queries,
        );
        let publisher = case.library.publisher();
        let flags = format!("{} {publisher} --json", case.flags);
        let names = |user: u32| {
            let place = askers.iter().position(|&asker| asker == user).unwrap();
            case.names(demand, place)
        };

        let outcomes = match case.route {
            Route::Direct => {
                let wants = askers.iter().flat_map(|&user| {
                    names(user).into_iter().map(move |name| format!("c{user}={name}"))
                });
                let wants = Vec::from_iter(wants).join(" ");
                case.conduct.begin(&mut spies[0].state());
                vec![lab.run(&format!("round {databases} --want {wants} --out out {flags}"))]
            }
            Route::Coordinator => {
                let coordinator = coordinator_for(lab, askers, &format!("{databases} {publisher}"));
                case.conduct.begin(&mut spies[0].state());
                ask_together(lab, &coordinator, askers, |user| {
                    format!("{} --cache c{user} -o out/user-{user}/ {flags}", names(user).join(" "))
                })
            }
        };
        Round {
            views: spies.into_iter().map(|spy| View::of(&spy.stop())).collect(),
            endings: outcomes.iter().map(Ending::of).collect(),
            saved: askers.iter().map(|&user| self.take_files(user, &names(user))).collect(),
            log: outcomes.into_iter().map(|outcome| outcome.stderr).collect(),
        }
    }

    /// Checks and removes what `user` saved of `names`.
    fn take_files(&self, user: u32, names: &[String]) -> Saved {
        let folder = format!("out/user-{user}");
        let is_saved = |name: &&String| self.lab.path(&format!("{folder}/{name}")).exists();
        let saved = Vec::from_iter(names.iter().filter(is_saved));
        for name in &saved {
            self.lab.assert_is(&format!("{folder}/{name}"), name);
        }
        if saved.is_empty() {
            return Saved::None;
        }
        fs::remove_dir_all(self.lab.path(&folder)).unwrap();
        if saved.len() == names.len() { Saved::All } else { Saved::Some }
    }
}

impl Ending {
    fn of(outcome: &Outcome) -> Self {
        let report: Value = serde_json::from_slice(&outcome.stdout).unwrap_or_default();
        Self { status: outcome.status.code(), kind: report["error"]["kind"].clone() }
    }
}
