use mupir_core::internal::{Absent, Arrays, Schedule, Search, ideal_load, scheme_bound};
use mupir_core::{Plan, PlanError, Scheme, Site};
use num_rational::BigRational;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::support::requests;

fn plan(site: Site, scheme: Scheme, memory: &str) -> Plan {
    Plan::new(site, scheme, memory.parse().unwrap(), None).unwrap()
}

fn ratio(above: u64, below: u64) -> BigRational {
    BigRational::new(above.into(), below.into())
}

#[test]
fn loads_match_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/loads.json")).unwrap();
    for case in vectors["cases"].as_array().unwrap() {
        let number = |key: &str| case[key].as_u64().unwrap() as u32;
        let site = Site::new(number("messages"), number("users"), number("databases")).unwrap();
        let memory = case["memory"].as_str().unwrap();
        for (scheme, load) in case["load"].as_object().unwrap() {
            let scheme = scheme.parse().unwrap();
            let plan = plan(site, scheme, memory);
            assert_eq!(plan.load().to_string(), *load, "{scheme} {case}");
            assert_eq!(ideal_load(site, scheme, &plan.memory()), plan.load());
            assert_eq!(plan.lower_bound().to_string(), case["lower_bound"], "{case}");
            let sized = Plan::new(site, scheme, memory.parse().unwrap(), Some(1 << 30)).unwrap();
            assert_eq!(sized.load(), plan.load(), "{scheme} {case}");
        }
    }
}

#[test]
fn theorem_1_and_its_corollaries_hold() {
    let choose = |n: u64, k: u64| (0..k).fold(1, |c, i| c * (n - i) / (i + 1));
    for (users, n) in (2..=10).flat_map(|users| (2..=5).map(move |n| (users, n))) {
        let site = Site::new(2, users as u32, n as u32).unwrap();
        let mut pairs = vec![(ratio(0, 1), ratio(2, 1)), (ratio(2, 1), ratio(0, 1))];
        for t in 1..users {
            let packets = choose(users, t) * (n - 1) + choose(users, t + 1);
            let memory = ratio(2 * choose(users - 1, t - 1) * (n - 1), packets);
            pairs.push((memory, ratio(choose(users, t + 1) * (n + 1), packets)));
        }
        let grid = (0..=12).map(|i| ratio(i, 6));
        for memory in grid.chain(pairs.iter().map(|pair| pair.0.clone())) {
            let chords = pairs.iter().flat_map(|a| pairs.iter().map(move |b| (a, b)));
            let envelope = chords
                .filter(|(a, b)| a.0 <= memory && memory <= b.0 && a.0 < b.0)
                .map(|(a, b)| &a.1 + (&b.1 - &a.1) * (&memory - &a.0) / (&b.0 - &a.0))
                .min();
            let ours = plan(site, Scheme::Aligned, &memory.to_string());
            assert_eq!(ours.load().to_string(), envelope.unwrap().to_string(), "Theorem 1");
            let product = plan(site, Scheme::Product, &memory.to_string());
            assert!(ours.load() <= product.load(), "Corollary 1");
            assert!(ours.load().to_f64() <= 8.0 * ours.lower_bound().to_f64(), "Corollary 1");
            if users <= 3 && memory <= pairs[2].0 {
                assert_eq!(ours.load(), ours.lower_bound(), "Corollary 2");
            }
            if memory >= ratio(2 * (users - 1) * (n - 1), users * (n - 1) + 1) {
                assert_eq!(ours.load(), ours.lower_bound(), "Corollary 3");
            }
        }
    }
}

#[test]
fn any_plan_is_above_the_bound_stored_exactly_and_accepted_by_a_database() {
    let mut rng = StdRng::seed_from_u64(3);
    for _ in 0..400 {
        let mut up_to = |bits: u32| {
            let bits = rng.random_range(0..=bits);
            rng.random_range(1..=1u64 << bits)
        };
        let (messages, users, size) = (up_to(12) as u32, up_to(10) as u32, up_to(32) - 1);
        let site = Site::new(messages, users, up_to(3) as u32 + 1).unwrap();
        let memory = format!("{}%", up_to(7).min(101) - 1);
        let schemes = [Scheme::Best, Scheme::Aligned, Scheme::Compact, Scheme::Broadcast];
        let scheme = schemes[rng.random_range(0..4)];
        let plan = Plan::new(site, scheme, memory.parse().unwrap(), Some(size)).unwrap();
        let ideal = ideal_load(site, scheme, &plan.memory());
        assert!(plan.load() >= ideal && ideal >= plan.lower_bound(), "{plan:?}");
        assert_eq!(plan.message_bytes(), size);
        assert_eq!(Plan::from_bytes(&plan.to_bytes()).as_ref(), Some(&plan));
        let padding: u32 = plan.parts().iter().map(|p| p.point().layout().cached_packets()).sum();
        let allowed =
            plan.memory().to_f64() * size as f64 + f64::from(padding) * f64::from(messages);
        assert!(plan.cache_bytes() as f64 <= allowed + 1.0, "{plan:?}");
        for (askers, absent) in [(users, Absent::Filled), (1, Absent::Skipped)] {
            let schedule = Schedule::new(&requests(&plan, 0..askers), absent).unwrap();
            assert!(askers < users || schedule.load() == plan.load(), "{plan:?}");
            let shapes = schedule.batches().iter().flat_map(|batch| batch.shapes());
            for shape in shapes.filter(|shape| shape.answer_bytes() > 0) {
                assert_eq!(shape.check(messages, size), Ok(()), "{plan:?}");
            }
        }
        let search =
            Search { site, scheme, message_bytes: Some(size), arrays: Arrays::FirstRelease };
        assert_eq!(Plan::search(&search, &memory.parse().unwrap()).unwrap().version(), 1);
    }
}

#[test]
fn the_bound_follows_collusion_spares_askers_and_coded_caches() {
    let bound = |site: Site, memory| plan(site, Scheme::Best, memory).lower_bound().to_string();
    let lone = |databases| Site::new(3, 1, databases).unwrap();
    // 1 + 2/3 + 4/9, however many databases are spare.
    assert_eq!(bound(lone(3).with_threshold(2, 0).unwrap(), "0"), "19/9");
    assert_eq!(bound(lone(5).with_threshold(2, 2).unwrap(), "0"), "19/9");
    assert_eq!(bound(lone(3).with_threshold(2, 0).unwrap(), "1"), "38/27");
    for asking in 1..=6 {
        let some = Site::new(8, 6, 2).unwrap().with_asking(asking).unwrap();
        assert_eq!(bound(some, "2"), bound(Site::new(8, asking, 2).unwrap(), "2"));
    }
    let pair = Site::new(2, 2, 2).unwrap();
    let cia = plan(pair, Scheme::Cia, "1/4");
    assert_eq!(scheme_bound(pair, Scheme::Cia, &cia.memory()), cia.load());
}

#[test]
fn no_round_of_some_users_is_under_its_bound() {
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..200 {
        let users = rng.random_range(1..=12);
        let databases = rng.random_range(2..=6);
        let collude = rng.random_range(1..databases);
        let site = Site::new(rng.random_range(1..=40), users, databases).unwrap();
        let site = site.with_threshold(collude, rng.random_range(0..databases - collude)).unwrap();
        let site = site.with_asking(rng.random_range(1..=users)).unwrap();
        let plan = plan(site, Scheme::Best, &format!("{}%", rng.random_range(0..=100)));
        let round = Schedule::new(&requests(&plan, 0..site.asking()), Absent::Skipped).unwrap();
        assert!(round.load() >= plan.lower_bound(), "{plan:?}");
        assert!(ideal_load(site, Scheme::Best, &plan.memory()) >= plan.lower_bound(), "{plan:?}");
    }
}

/// (M / K, R) of `compact` at N = 2, on every array of both families with at most 2,048 blocks.
fn all_small_arrays(users: u32) -> Vec<(f64, f64)> {
    let choose = |n: u32, k: u32| {
        (0..k).fold(1.0, |c, i| c * (f64::from(n) - f64::from(i)) / f64::from(i + 1))
    };
    let users = f64::from(users);
    let mut points = vec![(1.0, 0.0)];
    // A short group is counted as a whole one, or as so many lone users.
    let mut add = |members: f64, share: f64, sums_over_blocks: f64| {
        let short = (users % members * (1.0 - share)).min(sums_over_blocks);
        points.push((share, 2.0 * ((users / members).floor() * sums_over_blocks + short)));
    };
    for n in 1..=2048 {
        let few = |k: &u32| choose(n, (*k).min(n - k).min(20)) < 2048.5;
        for t in (0..n).filter(few) {
            for a in (1..=n - t).take(40) {
                let blocks = choose(n, t.min(n - t));
                let lacking = (0..a).fold(1.0, |p, i| p * f64::from(n - t - i) / f64::from(n - i));
                let sums = choose(n, (t + a).min(n - t - a));
                add(choose(n, a.min(n - a)).round(), 1.0 - lacking, sums / blocks);
            }
        }
        for axes in (2..=12).take_while(|axes| n > 1 && f64::from(n).powi(axes - 1) <= 2048.0) {
            add(f64::from(n) * f64::from(axes), 1.0 / f64::from(n), f64::from(n - 1));
        }
    }
    points.sort_by(|a, b| a.partial_cmp(b).unwrap());
    points
}

fn best_mix(sorted: &[(f64, f64)], share: f64) -> f64 {
    let mut hull: Vec<(f64, f64)> = Vec::new();
    for &c in sorted {
        while matches!(hull[..], [.., a, b] if (b.0 - a.0) * (c.1 - a.1) <= (b.1 - a.1) * (c.0 - a.0))
        {
            hull.pop();
        }
        hull.push(c);
    }
    let above = hull.partition_point(|point| point.0 < share).max(1);
    let (a, b) = (hull[above - 1], hull[above]);
    a.1 + (b.1 - a.1) * (share - a.0) / (b.0 - a.0)
}

#[test]
fn bytes_with_padding_are_within_a_twentieth_of_the_best_mix_of_small_arrays() {
    let mut misses = Vec::new();
    for users in [2, 8, 20, 50, 77, 200, 333, 1000, 2500, 4096] {
        let points = all_small_arrays(users);
        for percent in [1, 3, 10, 25, 37, 50, 66, 80, 90, 95, 97, 99] {
            let (site, memory) = (Site::new(1024, users, 2).unwrap(), format!("{percent}%"));
            let plan =
                Plan::new(site, Scheme::Best, memory.parse().unwrap(), Some(1 << 20)).unwrap();
            let ours = plan.answer_bytes() as f64 / f64::from(1 << 20);
            let best = best_mix(&points, f64::from(percent) / 100.0);
            misses.extend((ours > 1.05 * best).then_some((users, memory, ours, best)));
        }
    }
    assert_eq!(misses, []);
}

#[test]
fn a_higher_load_is_taken_only_where_it_saves_more_in_selectors() {
    let mut departures = 0;
    for (messages, users) in [(100_000, 50), (100_000, 200), (5000, 2500), (100_000, 4096)] {
        let points = all_small_arrays(users);
        for percent in [25, 66, 80, 90, 95, 97] {
            let (site, memory) = (Site::new(messages, users, 2).unwrap(), format!("{percent}%"));
            let plan =
                Plan::new(site, Scheme::Best, memory.parse().unwrap(), Some(1 << 20)).unwrap();
            let ours = plan.answer_bytes() as f64;
            let best = best_mix(&points, f64::from(percent) / 100.0) * f64::from(1 << 20);
            if ours > 1.05 * best {
                // The best mix has two segments. Each sends both databases K bits for each user.
                let segment_upload = 2.0 * f64::from(messages * users / 8);
                let upload: u64 = plan.parts().iter().map(|p| 2 * p.point().selector_bytes()).sum();
                assert!(ours + (upload as f64) < best + 2.0 * segment_upload, "{plan:?}");
                departures += 1;
            }
        }
    }
    assert!(departures > 0);
}

#[test]
fn a_plan_for_few_askers_costs_them_less_and_as_much_as_expected() {
    let mut rng = StdRng::seed_from_u64(14);
    let [for_all, for_few] = [200, 32].map(|asking| {
        let site = Site::new(1000, 200, 2).unwrap().with_asking(asking).unwrap();
        let plan = Plan::new(site, Scheme::Best, "25%".parse().unwrap(), Some(1 << 20)).unwrap();
        let mut round = || {
            let users = (0..200).filter(|_| rng.random_ratio(32, 200));
            Schedule::new(&requests(&plan, users), Absent::Skipped).unwrap().load().to_f64()
        };
        ((0..200).map(|_| round()).sum::<f64>() / 200.0, plan)
    });
    assert!(for_few.0 < 18.0 && for_few.0 < 0.8 * for_all.0, "{for_few:?} {for_all:?}");
    assert!((for_few.0 / for_few.1.expected_load() - 1.0).abs() < 0.04, "{for_few:?}");
    assert_eq!(Plan::from_bytes(&for_few.1.to_bytes()), Some(for_few.1));
}

#[test]
fn the_largest_sites_cost_far_less_than_separate_retrievals() {
    for (messages, users, size) in [(100_000, 200, 1 << 20), (1_000_000, 1000, 1 << 32)] {
        let site = Site::new(messages, users, 2).unwrap();
        for size in [None, Some(size)] {
            let plan = Plan::new(site, Scheme::Best, "25%".parse().unwrap(), size).unwrap();
            assert!(plan.load().to_f64() < 0.2 * f64::from(users), "{plan:?}");
        }
    }
}

#[test]
fn a_scheme_that_cannot_run_names_the_limit_and_one_that_can() {
    for (messages, size) in [(100, None), (10, Some(100))] {
        let site = Site::new(messages, 3, 2).unwrap();
        let error = Plan::new(site, Scheme::Product, Default::default(), size).unwrap_err();
        assert!(matches!(error, PlanError::CannotRun { instead: Scheme::Compact, .. }));
        assert!(error.to_string().contains("limit is"), "{error}");
    }
}

#[test]
fn no_text_or_stored_plan_turns_privacy_off() {
    assert!(Scheme::NoPrivacy.to_string().parse::<Scheme>().is_err());
    let baseline = plan(Site::new(3, 3, 2).unwrap(), Scheme::NoPrivacy, "1");
    assert_eq!(baseline.load().to_string(), "1");
    assert_eq!(Plan::from_bytes(&baseline.to_bytes()), None);
}
