use mupir_core::internal::{Absent, Code, Request, Schedule};
use mupir_core::{Plan, Scheme, Site};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::{check_round, grid, plan_on, requests, subsets};

fn quarter(messages: u32, users: u32) -> Plan {
    let site = Site::new(messages, users, 2).unwrap();
    Plan::new(site, Scheme::Best, "25%".parse().unwrap(), Some(1 << 20)).unwrap()
}

fn load(plan: &Plan, users: &[u32], absent: Absent) -> String {
    Schedule::new(&requests(plan, users.iter().copied()), absent).unwrap().load().to_string()
}

#[test]
fn any_requests_decode_on_any_array_with_any_code() {
    let mut rng = StdRng::seed_from_u64(11);
    let arrays =
        [subsets(4, 1, 1), subsets(4, 1, 2), subsets(5, 2, 2), grid(2, 3), grid(3, 2), grid(3, 3)];
    for (array, code) in arrays.iter().flat_map(|array| {
        [Code::Aligned, Code::Compact, Code::Product, Code::NoPrivacy].map(|code| (array, code))
    }) {
        for turn in 0..12 {
            let messages = if code == Code::Product { 2 } else { [3, 17, 40][turn % 3] };
            let users = array.members() + rng.random_range(0..8);
            let (site, size) =
                ([messages, users, rng.random_range(2..=3)], rng.random_range(1..400));
            let plan = plan_on(site, code, array.clone(), size, rng.random_range(1..6));
            let count = rng.random_range(1..12);
            let requests =
                requests(&plan, Vec::from_iter((0..count).map(|_| rng.random_range(0..users))));
            let absent = [Absent::Filled, Absent::Skipped][turn % 2];
            let schedule = if turn < 8 { Schedule::uncapped } else { Schedule::new };
            check_round(&requests, schedule(&requests, absent).unwrap(), &mut rng);
        }
    }
}

#[test]
fn caches_of_different_plans_are_served_together_and_equal_segments_share_a_batch() {
    let mut rng = StdRng::seed_from_u64(12);
    let plan = |users, memory: &str| {
        let site = Site::new(20, users, 2).unwrap();
        Plan::new(site, Scheme::Compact, memory.parse().unwrap(), Some(600)).unwrap()
    };
    let plans = [plan(3, "30%"), plan(4, "60%"), plan(2, "0")];
    let mixed: Vec<Request<'_>> = plans.iter().flat_map(|plan| requests(plan, [0, 1, 1])).collect();
    for absent in [Absent::Filled, Absent::Skipped] {
        check_round(&mixed, Schedule::new(&mixed, absent).unwrap(), &mut rng);
    }

    // A site that grew by one user.
    let [before, after] =
        [6, 7].map(|users| plan_on([20, users, 2], Code::Compact, grid(2, 3), 600, 64));
    let both = [requests(&before, [0, 5]), requests(&after, [6])].concat();
    let schedule = Schedule::new(&both, Absent::Filled).unwrap();
    assert_eq!((schedule.batches().len(), schedule.load()), (1, after.load()));
    check_round(&both, schedule, &mut rng);
}

#[test]
fn a_lone_request_costs_the_same_on_a_site_of_any_size() {
    for users in [1, 8, 200, 4096] {
        let plan = quarter(5000, users);
        assert_eq!(load(&plan, &[users / 2], Absent::Skipped), "3/2");
        assert_eq!(load(&plan, &[users / 2], Absent::Filled), plan.load().to_string());
    }
}

#[test]
fn no_round_costs_more_than_the_library() {
    let plan = quarter(30, 8);
    assert_eq!(load(&plan, &[3; 7], Absent::Filled), "28");
    assert_eq!(load(&plan, &[3; 8], Absent::Filled), "30");
    assert_eq!(load(&plan, &[3; 19], Absent::Skipped), "57/2");
    assert_eq!(load(&plan, &[3; 5000], Absent::Skipped), "30");
}

#[test]
fn a_filled_round_has_the_same_shape_whoever_asks() {
    // Members stand for two users or three, and the busy users may or may not be one member.
    let plan = plan_on([500, 14, 2], Code::Compact, grid(2, 3), 600, 64);
    let rosters = |users: &[u32]| {
        let schedule =
            Schedule::new(&requests(&plan, users.iter().copied()), Absent::Filled).unwrap();
        Vec::from_iter(schedule.batches().iter().map(|batch| batch.roster().clone()))
    };
    assert_eq!(rosters(&[0]), rosters(&[13, 5, 6]));
    for users in [&[0, 0, 0, 6, 6][..], &[5, 5, 11, 11, 11], &[1, 1, 1, 4, 4, 7, 13]] {
        assert_eq!(rosters(users), rosters(&[2, 2, 2, 3, 3]));
    }
}

#[test]
fn a_round_too_large_for_one_query_takes_several_that_databases_accept() {
    let mut rng = StdRng::seed_from_u64(13);
    let plan = quarter(100_000, 200);
    let users = Vec::from_iter((0..6000).map(|_| rng.random_range(0..200)));
    let schedule = Schedule::new(&requests(&plan, users), Absent::Skipped).unwrap();
    assert!(schedule.batches().len() > 2);
    for shape in schedule.batches().iter().flat_map(|batch| batch.shapes()) {
        assert_eq!(shape.check(100_000, 1 << 20), Ok(()));
    }

    let plan = plan_on([3, 2, 2], Code::Compact, subsets(2, 1, 1), 9, 2);
    let many = requests(&plan, (0..4200).map(|request| request % 2));
    let schedule = Schedule::uncapped(&many, Absent::Skipped).unwrap();
    assert_eq!(schedule.batches().len(), 2);
    check_round(&many, schedule, &mut rng);
}
