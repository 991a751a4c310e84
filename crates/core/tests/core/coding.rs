use mupir_core::internal::{
    Absent, Addend, Array, Code, Decoder, Feed, Job, Point, Program, Round, Schedule, Work,
};
use mupir_core::{Plan, Scheme, Site};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use crate::reference;
use crate::support::{self, everyone, grid, plan_on, requests, subsets};

/// A round in which every user asks.
fn check_round(plan: &Plan, rng: &mut StdRng) {
    let schedule = everyone(plan);
    let capped = Schedule::new(&requests(plan, 0..plan.site().users()), Absent::Filled).unwrap();
    let planned = |schedule: &Schedule| {
        (schedule.answer_bytes(), schedule.load()) == (plan.answer_bytes(), plan.load())
    };
    assert!(planned(&schedule) || planned(&capped), "{plan:?}");
    support::check_round(&requests(plan, 0..plan.site().users()), schedule, rng);
}

fn sites(messages: u32, users: u32, databases: u32) -> impl Iterator<Item = Site> {
    (1..=messages).flat_map(move |k| {
        (1..=users).flat_map(move |u| (2..=databases).map(move |n| Site::new(k, u, n).unwrap()))
    })
}

fn check_every_t(code: Code, sites: impl Iterator<Item = Site>) {
    let mut rng = StdRng::seed_from_u64(code as u64);
    for site in sites {
        for copies in 0..site.users() {
            let grouped = rng.random_range(copies + 1..=site.users());
            for group in [site.users(), grouped] {
                let point = Point::new(site, code, Array::plain(group, copies).unwrap()).unwrap();
                let stripe = 2 * u64::from(point.layout().packets());
                let sizes = [0, 1, stripe - 1, stripe, stripe + 1, rng.random_range(0..4 * stripe)];
                for size in [sizes[rng.random_range(0..sizes.len())], 3 * stripe - 1] {
                    check_round(&Plan::of_point(point.clone(), size, 2).unwrap(), &mut rng);
                }
            }
        }
    }
}

#[test]
fn aligned_decodes() {
    check_every_t(Code::Aligned, sites(5, 7, 5));
}

#[test]
fn compact_decodes() {
    check_every_t(Code::Compact, sites(5, 7, 5));
}

#[test]
fn product_decodes() {
    check_every_t(Code::Product, sites(3, 4, 3).chain(sites(4, 2, 4)));
}

#[test]
fn the_plain_codes_decode() {
    for code in [Code::Broadcast, Code::Cached, Code::NoPrivacy] {
        check_every_t(code, sites(5, 7, 5));
    }
}

#[test]
fn mixed_plans_decode() {
    let mut rng = StdRng::seed_from_u64(9);
    for site in sites(4, 5, 3) {
        for scheme in [Scheme::Best, Scheme::Aligned, Scheme::Compact, Scheme::Broadcast] {
            let memory = format!("{}%", rng.random_range(0..=100)).parse().unwrap();
            let size = rng.random_range(0..1500);
            check_round(&Plan::new(site, scheme, memory, Some(size)).unwrap(), &mut rng);
        }
    }
}

#[test]
fn answers_are_right_across_tiles_and_batches() {
    let mut rng = StdRng::seed_from_u64(10);
    for (site, code, array, size) in [
        ([2100, 1, 2], Code::Compact, subsets(1, 0, 1), 70),
        ([600, 9, 2], Code::Compact, subsets(9, 0, 1), 65),
        ([20, 4, 2], Code::Compact, subsets(4, 1, 1), 40_001),
        ([33, 7, 3], Code::Compact, grid(2, 2), 20_001),
        ([17, 3, 4], Code::Aligned, subsets(3, 1, 1), 60_001),
        ([70, 130, 2], Code::Compact, grid(3, 3), 5000),
    ] {
        check_round(&plan_on(site, code, array, size, 9000), &mut rng);
    }
}

#[test]
fn answers_match_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/answers.json")).unwrap();
    let number = |value: &Value| value.as_u64().unwrap() as u32;
    let numbers = |value: &Value| -> Vec<u32> {
        value.as_array().unwrap().iter().filter(|v| !v.is_null()).map(number).collect()
    };
    for case in vectors["cases"].as_array().unwrap() {
        let demands = numbers(&case["demands"]);
        let (messages, users) = (number(&case["messages"]), demands.len() as u32);
        let site = Site::new(messages, users, number(&case["databases"])).unwrap();
        let code = if case["scheme"] == "aligned" { Code::Aligned } else { Code::Compact };
        let point = Point::new(site, code, subsets(users, number(&case["t"]), 1)).unwrap();
        let packets = point.layout().packets() as usize;
        assert_eq!(json!(packets), case["packets"]);

        // The choices that make Fisher–Yates give each permutation, then the selectors.
        let mut choices = Vec::new();
        for draw in case["draws"].as_array().unwrap() {
            let target = numbers(&draw["permutation"]);
            let mut order: Vec<u32> = (0..site.databases()).collect();
            for (i, wanted) in target[..target.len() - 1].iter().enumerate() {
                let j = order.iter().position(|v| v == wanted).unwrap();
                order.swap(i, j);
                choices.push((j - i) as u32);
            }
            choices.extend(numbers(&draw["selectors"]));
        }
        let mut choices = choices.into_iter();
        // Each packet is a unit vector, so an answer packet spells out its terms.
        let width = messages as usize * packets;
        let library: Vec<u8> =
            (0..width * width).map(|i| u8::from(i / width == i % width)).collect();
        let plan = Plan::of_point(point.clone(), (packets * width) as u64, width as u32).unwrap();
        let round = Round::with_choices(everyone(&plan), &demands, |_| choices.next().unwrap());
        for database in 0..site.databases() {
            let query = round.queries(database).remove(0).1;
            let stripe = query.shape().segment().stripes().next().unwrap();
            assert_eq!(json!(reference::matrix(&query)), case["answers"][database as usize]);
            let job = Job::whole(query.shape(), stripe);
            let answer = Program::new(query, Work::Least)
                .answer(&support::class(library.clone(), messages as usize), &job)
                .packets;
            let terms = |packet: &[u8]| -> Vec<_> {
                (0..width).filter(|&i| packet[i] == 1).map(|i| (i / packets, i % packets)).collect()
            };
            let answer: Vec<_> = answer.chunks(width).map(terms).collect();
            assert_eq!(json!(answer), case["answers"][database as usize]);
        }
        for user in 0..users {
            let (layout, slots) = (point.layout(), point.layout().slots());
            let blocks = layout.array().table().cached_blocks(user);
            let cached: Vec<_> = blocks.flat_map(|b| b * slots..(b + 1) * slots).collect();
            assert_eq!(json!(cached), case["cached"][user as usize]);
        }
    }
}

#[test]
fn the_cache_reads_of_compact_do_not_grow_with_the_library() {
    let reads = |messages| {
        let plan = plan_on([messages, 8, 2], Code::Compact, subsets(8, 2, 1), 2800, 100);
        let recipe = Round::draw(everyone(&plan), &[1; 8]).unwrap().recipes(3).remove(0);
        let segment = plan.parts()[0].segment().clone();
        let decoder =
            Decoder::new(segment, messages, 1, recipe, Feed::Share { member: 3 }).unwrap();
        let mut reads = 0;
        decoder.steps(|_, sources| {
            reads +=
                sources.iter().filter(|source| matches!(source, Addend::Cached { .. })).count();
        });
        reads
    };
    // Its own 7 blocks, and t terms for each of the 21 others.
    assert_eq!([reads(4), reads(100_000)], [7 + 21 * 2; 2]);
}

#[test]
fn every_round_is_drawn_afresh() {
    let site = Site::new(256, 2, 2).unwrap();
    let plan = Plan::new(site, Scheme::Compact, "0".parse().unwrap(), Some(100)).unwrap();
    let draw =
        || Round::draw(everyone(&plan), &[3, 0]).unwrap().queries(0)[0].1.selectors().clone();
    let (first, second) = (draw(), draw());
    assert_ne!(first, second);
    assert_ne!(first[8..32], first[40..], "two users share a draw");
}
