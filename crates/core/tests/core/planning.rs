use mupir_core::internal::{Round, corners, ideal_load};
use mupir_core::{Plan, PlanError, Scheme, Site};
use num_rational::BigRational;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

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
        let (messages, users, size) = (up_to(12) as u32, up_to(7) as u32, up_to(32) - 1);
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
        if plan.parts().iter().all(|part| part.point().selector_bytes() < 100_000) {
            let round = Round::draw(&plan, &vec![None; users as usize]).unwrap();
            for query in [0, site.databases() - 1].into_iter().flat_map(|n| round.queries(n)) {
                assert_eq!(query.check(messages, size), Ok(()), "{plan:?}");
            }
        }
    }
}

#[test]
fn the_largest_sites_are_split_into_groups() {
    for (messages, users, size) in [(100_000, 200, 1 << 20), (1_000_000, 1000, 1 << 32)] {
        let site = Site::new(messages, users, 2).unwrap();
        for size in [None, Some(size)] {
            let plan = Plan::new(site, Scheme::Best, "25%".parse().unwrap(), size).unwrap();
            assert!(plan.parts().iter().any(|part| part.point().groups() > 1));
            assert!(plan.load().to_f64() < 0.4 * f64::from(users), "{plan:?}");
        }
    }
}

#[test]
fn a_scheme_that_cannot_run_names_the_limit_and_one_that_can() {
    for (messages, size) in [(100, None), (10, Some(100))] {
        let error = corners(Site::new(messages, 3, 2).unwrap(), Scheme::Product, size).unwrap_err();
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
