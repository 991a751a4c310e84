//! The threshold code: its vectors, its loads, and what it makes of silent and lying databases.

use mupir_core::internal::{
    Absent, Array, Code, Lanes, Point, Request, Round, Schedule, Threshold, Trust,
};
use mupir_core::{Plan, PlanError, Scheme, Site};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use crate::reference;
use crate::support::{check_round, grid, subsets};

fn site(messages: u32, users: u32, [databases, collude, spare]: [u32; 3]) -> Site {
    Site::new(messages, users, databases).unwrap().with_threshold(collude, spare).unwrap()
}

fn plan(site: Site, array: Array, size: u64) -> Plan {
    Plan::of_point(Point::new(site, Code::Threshold, array).unwrap(), size, 2).unwrap()
}

fn requests(plan: &Plan, width: u32) -> Vec<Request<'_>> {
    (0..plan.site().users())
        .map(|user| Request { lanes: Lanes::all(width), ..Request::single(plan, user) })
        .collect()
}

/// Every N, T and spare, up to `most` databases.
fn fleets(most: u32) -> impl Iterator<Item = [u32; 3]> {
    (2..=most).flat_map(|n| (1..n).flat_map(move |t| (0..n - t).map(move |spare| [n, t, spare])))
}

fn numbers(value: &Value) -> Vec<u32> {
    match value {
        Value::Array(values) => values.iter().flat_map(numbers).collect(),
        number => vec![number.as_u64().unwrap() as u32],
    }
}

#[test]
fn selectors_and_answers_match_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/threshold.json")).unwrap();
    for case in vectors["cases"].as_array().unwrap() {
        let [messages, lanes, databases, collude, spare] =
            ["messages", "lanes", "databases", "collude", "spare"]
                .map(|key| numbers(&case[key])[0]);
        let plan = plan(site(messages, 2, [databases, collude, spare]), subsets(2, 1, 1), 1000);
        // The vectors go by message, and a query by lane.
        let by_lane = |of_users: &Value| -> Vec<u32> {
            let order = (0..lanes).flat_map(|lane| (lane..messages).step_by(lanes as usize));
            (0..2)
                .flat_map(|user| {
                    order
                        .clone()
                        .flat_map(move |message| numbers(&of_users[user][message as usize]))
                })
                .collect()
        };
        let mut noise = by_lane(&case["noise"]).into_iter();
        let schedule = Schedule::uncapped(&requests(&plan, lanes), Absent::Filled).unwrap();
        let round =
            Round::with_choices(schedule, &numbers(&case["demands"]), |_| noise.next().unwrap());
        for database in 0..databases as usize {
            let query = round.queries(database as u32).remove(0).1;
            assert_eq!(
                json!(query.shape().segment().layout().field().unwrap().bits()),
                case["field_bits"]
            );
            assert_eq!(
                Vec::from_iter(query.selector_values()),
                by_lane(&case["selectors"][database])
            );
            assert_eq!(json!(reference::matrix(&query)), case["answers"][database]);
        }
    }
}

#[test]
fn every_fleet_decodes_on_any_array_and_with_lanes() {
    let mut rng = StdRng::seed_from_u64(30);
    for fleet in fleets(7).chain([[9, 3, 2], [16, 5, 4], [16, 15, 0]]) {
        let array =
            [subsets(1, 0, 1), subsets(3, 1, 1), grid(2, 2)][rng.random_range(0..3)].clone();
        let messages = rng.random_range(1..6);
        let plan = plan(
            site(messages, rng.random_range(array.members()..7), fleet),
            array,
            rng.random_range(1..400),
        );
        let requests = requests(&plan, rng.random_range(1..=messages));
        check_round(&requests, Schedule::uncapped(&requests, Absent::Filled).unwrap(), &mut rng);
    }
}

#[test]
fn liars_are_named_within_the_bound_and_refused_just_past_it() {
    let mut rng = StdRng::seed_from_u64(31);
    for fleet @ [databases, collude, spare] in fleets(8) {
        let code = Threshold::new(databases, Trust { collude, spare }).unwrap();
        let plan = plan(site(3, 2, fleet), subsets(2, 1, 1), 200);
        let round =
            Round::draw(Schedule::uncapped(&requests(&plan, 1), Absent::Filled).unwrap(), &[0, 2])
                .unwrap();
        let library =
            Vec::from_iter((0..3).map(|_| Vec::from_iter((0..200).map(|_| rng.random::<u8>()))));
        let honest =
            Vec::from_iter((0..databases).map(|database| {
                reference::answer(&round.queries(database)[0].1, &library).remove(0)
            }));
        let combine = |answers: &[Option<Vec<u8>>]| {
            code.combine(&Vec::from_iter(answers.iter().map(Option::as_deref)), 2)
        };
        let right = combine(&Vec::from_iter(honest.iter().cloned().map(Some))).unwrap().symbols;
        for (silent, lying) in (0..=spare + 1)
            .flat_map(|silent| (0..=spare.saturating_sub(silent)).map(move |lying| (silent, lying)))
        {
            let mut order = Vec::from_iter(0..databases as usize);
            order.shuffle(&mut rng);
            let mut answers = Vec::from_iter(honest.iter().cloned().map(Some));
            order[..silent as usize].iter().for_each(|&database| answers[database] = None);
            let mut liars = order[silent as usize..][..lying as usize].to_vec();
            for &liar in &liars {
                answers[liar].as_mut().unwrap()[rng.random_range(0..honest[0].len())] ^=
                    rng.random_range(1..=255);
            }
            liars.sort();
            match combine(&answers) {
                Some(mut combined) if silent + 2 * lying <= spare => {
                    combined.liars.sort();
                    assert!(
                        combined.symbols == right && combined.liars == liars,
                        "{fleet:?} {silent} {lying}"
                    );
                }
                Some(combined) => assert!(
                    silent + 2 * lying > spare + 1 && !combined.liars.is_empty(),
                    "{fleet:?} {silent} {lying}"
                ),
                None => assert!(silent + 2 * lying > spare, "{fleet:?} {silent} {lying}"),
            }
        }
    }
}

#[test]
fn the_load_is_that_of_coded_caching_times_n_over_c_and_a_weaker_scheme_is_refused() {
    for (fleet, load) in [
        ([3, 2, 0], "9/2"),
        ([4, 2, 0], "3"),
        ([5, 2, 0], "5/2"),
        ([4, 1, 2], "6"),
        ([6, 3, 1], "9/2"),
    ] {
        let plan =
            |scheme| Plan::new(site(100, 4, fleet), scheme, "25%".parse().unwrap(), Some(1 << 20));
        let best = plan(Scheme::Best).unwrap();
        assert_eq!(best.load().to_string(), load);
        assert_eq!(Plan::from_bytes(&best.to_bytes()), Some(best));
        for scheme in [Scheme::Aligned, Scheme::Compact, Scheme::Product] {
            assert!(matches!(plan(scheme), Err(PlanError::TooWeak { .. })));
        }
    }
    assert!(matches!(
        Site::new(9, 1, 4).unwrap().with_threshold(2, 2),
        Err(PlanError::Threshold { .. })
    ));
}
