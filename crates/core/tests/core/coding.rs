use mupir_core::internal::{Code, Decoder, Point, Program, Query, Round, Source, add};
use mupir_core::{Plan, Scheme, Site};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use crate::reference;

/// Runs a round in memory. Answers must match the reference, and every user must get its message.
fn check_round(plan: &Plan, rng: &mut StdRng) {
    let (site, size) = (plan.site(), plan.message_bytes() as usize);
    let mut library = vec![vec![0; size]; site.messages() as usize];
    library.iter_mut().for_each(|message| rng.fill_bytes(message));
    let flat = library.concat();
    let demands: Vec<_> = (0..site.users()).map(|_| rng.random_range(0..site.messages())).collect();
    let round = Round::with_choices(plan, &demands, |below| rng.random_range(0..below));

    let mut decoded = vec![Vec::new(); demands.len()];
    let mut sent = 0;
    for (index, &part) in plan.parts().iter().enumerate() {
        let segment = part.segment();
        let mut answers = Vec::new();
        for database in 0..site.databases() {
            let Some(query) = round.queries(database).into_iter().find(|q| q.segment() == segment)
            else {
                answers.push(vec![Vec::new(); segment.stripe_count() as usize]);
                continue;
            };
            let (rows, selectors) = (query.rows().clone(), query.selectors().clone());
            let program =
                Program::new(Query::new(segment, query.users(), rows, selectors).unwrap());
            let columns = query.rows().columns() as usize;
            let split = rng.random_range(0..=columns);
            let answer = segment.stripes().map(|stripe| {
                let mut answer = program.answer(&flat, size, stripe, 0..split);
                add(
                    &mut answer,
                    [&program.answer(&flat, size, stripe, split..columns)[..]].into_iter(),
                );
                answer
            });
            let answer: Vec<_> = answer.collect();
            assert!(answer == reference::answer(&query, &library), "{plan:?}");
            sent += answer.concat().len();
            answers.push(answer);
        }
        let stripes: Vec<_> = library.iter().flat_map(|k| reference::cut(k, segment)).collect();
        for (user, &wanted) in (0..).zip(&demands) {
            let mine = reference::cached(segment.layout(), user);
            let cache: Vec<u8> =
                stripes.iter().flat_map(|s| mine.iter().flat_map(|&p| &s[p])).copied().collect();
            assert_eq!(cache.len() as u64, part.cache_bytes());
            let recipe = round.recipes(user).remove(index);
            let decoder = Decoder::new(part, [(user, wanted, recipe)]).unwrap().remove(0);
            for stripe in segment.stripes() {
                let size = stripe.packet_bytes;
                let ranges = part.group_packets(user).into_iter().zip(&answers);
                let mine: Vec<_> = ranges
                    .map(|((r, _), a)| &a[stripe.index as usize][r.start * size..r.end * size])
                    .collect();
                let mut output = vec![7; 3];
                decoder.decode(stripe, &mine, &cache, &mut output);
                decoded[user as usize].extend(output);
            }
        }
    }
    assert_eq!(sent as u64, plan.answer_bytes());
    for (got, &wanted) in decoded.iter().zip(&demands) {
        assert!(*got == library[wanted as usize], "{plan:?}");
    }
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
                let point = Point::new(site, code, group, copies).unwrap();
                let stripe = 2 * u64::from(point.layout().packets());
                let sizes = [0, 1, stripe - 1, stripe, stripe + 1, rng.random_range(0..4 * stripe)];
                for size in [sizes[rng.random_range(0..sizes.len())], 3 * stripe - 1] {
                    check_round(&Plan::of_point(point, size, 2).unwrap(), &mut rng);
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
    for (messages, users, copies, size) in [(2100, 1, 0, 70), (600, 9, 0, 65), (20, 4, 1, 40_001)] {
        let point =
            Point::new(Site::new(messages, users, 2).unwrap(), Code::Compact, users, copies);
        check_round(&Plan::of_point(point.unwrap(), size, 9000).unwrap(), &mut rng);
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
        let point = Point::new(site, code, users, number(&case["t"])).unwrap();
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
        let plan = Plan::of_point(point, (packets * width) as u64, width as u32).unwrap();
        let round = Round::with_choices(&plan, &demands, |_| choices.next().unwrap());
        for database in 0..site.databases() {
            let query = round.queries(database).remove(0);
            let stripe = query.segment().stripes().next().unwrap();
            assert_eq!(json!(reference::matrix(&query)), case["answers"][database as usize]);
            let answer = Program::new(query).answer(&library, packets * width, stripe, 0..width);
            let terms = |packet: &[u8]| -> Vec<_> {
                (0..width).filter(|&i| packet[i] == 1).map(|i| (i / packets, i % packets)).collect()
            };
            let answer: Vec<_> = answer.chunks(width).map(terms).collect();
            assert_eq!(json!(answer), case["answers"][database as usize]);
        }
        for user in 0..users {
            let (layout, slots) = (point.layout(), point.layout().slots());
            let blocks = layout.cached_blocks(user).into_iter();
            let cached: Vec<_> = blocks.flat_map(|b| b * slots..(b + 1) * slots).collect();
            assert_eq!(json!(cached), case["cached"][user as usize]);
        }
    }
}

#[test]
fn the_cache_reads_of_compact_do_not_grow_with_the_library() {
    let reads = |messages| {
        let point = Point::new(Site::new(messages, 8, 2).unwrap(), Code::Compact, 8, 2).unwrap();
        let plan = Plan::of_point(point, 2800, 100).unwrap();
        let round = Round::draw(&plan, &[Some(1); 8]).unwrap();
        let decoder = Decoder::new(plan.parts()[0], [(3, 1, round.recipes(3).remove(0))]).unwrap();
        let mut reads = 0;
        decoder[0].steps(|_, sources| {
            reads += sources.iter().filter(|source| matches!(source, Source::Cached(..))).count();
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
    let draw = || Round::draw(&plan, &[Some(3), None]).unwrap().queries(0)[0].selectors().clone();
    let (first, second) = (draw(), draw());
    assert_ne!(first, second);
    assert_ne!(first[8..32], first[40..], "two users share a draw");
}
