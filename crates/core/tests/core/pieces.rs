//! Requests of several pieces, and the shape of steady rounds.

use std::time::Duration;

use mupir_core::internal::{Absent, Code, Lanes, Request, Round, Run, Schedule, SteadyShape};
use mupir_core::{Plan, Scheme, Site};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::{check_round, grid, plan_on, subsets};

fn wide(plan: &Plan, user: u32, width: u32) -> Request<'_> {
    Request { lanes: Lanes::all(width), ..Request::single(plan, user) }
}

fn quarter(messages: u32, users: u32, bytes: u64) -> Plan {
    let site = Site::new(messages, users, 2).unwrap();
    Plan::new(site, Scheme::Compact, "25%".parse().unwrap(), Some(bytes)).unwrap()
}

#[test]
fn any_lanes_decode_with_any_code_under_any_limit_and_never_cost_more_than_the_library() {
    let mut rng = StdRng::seed_from_u64(21);
    for turn in 0..160 {
        let array =
            [subsets(1, 0, 1), subsets(4, 1, 1), subsets(4, 1, 2), grid(2, 3)][turn % 4].clone();
        let code = [Code::Compact, Code::Compact, Code::Aligned][turn % 3];
        let messages = rng.random_range(1..70);
        let users = array.members() + rng.random_range(0..4);
        let site = [messages, users, rng.random_range(2..=3)];
        let plan = plan_on(site, code, array, rng.random_range(1..200), rng.random_range(1..6));
        let request = |_| {
            let width = [1, 2, 5, messages][rng.random_range(0..4)].min(messages);
            let start = if rng.random() { 0 } else { rng.random_range(0..width) };
            let lanes = Lanes::new(width, start..width).unwrap();
            Request { lanes, ..Request::single(&plan, rng.random_range(0..users)) }
        };
        let requests = Vec::from_iter((0..1 + turn % 5).map(request));
        let absent = [Absent::Filled, Absent::Skipped][turn / 4 % 2];
        let most = [1, 3, 4096][turn / 8 % 3];

        let schedule = Schedule::limited(&requests, absent, most).unwrap();
        assert!(schedule.load().to_f64() <= f64::from(messages), "{turn}");
        assert!(schedule.batches().iter().all(|batch| batch.roster().requests() <= most.into()));
        check_round(&requests, schedule, &mut rng);
    }
}

#[test]
fn a_request_of_any_width_has_one_selector_for_each_message() {
    let plan = quarter(4000, 8, 1 << 20);
    for width in [1, 7, 128] {
        let schedule = Schedule::new(&[wide(&plan, 3, width)], Absent::Skipped).unwrap();
        let shapes = schedule.batches().iter().map(|batch| &batch.shapes()[0]);
        assert_eq!(shapes.map(|shape| shape.rows().columns()).sum::<u64>(), 4000);
        assert_eq!(schedule.load().to_f64(), 1.5 * f64::from(width));
    }
}

#[test]
fn a_run_has_one_message_in_each_lane_and_stays_inside_its_class() {
    for (wanted, width) in [(0..1, 4), (5..8, 4), (9..10, 4), (2..9, 16)] {
        let run = Run::around(wanted.clone(), width, 10);
        let mut messages = Vec::from_iter((0..run.width).map(|lane| run.message(lane)));
        assert!((0..).zip(&messages).all(|(lane, message)| message % run.width == lane));
        messages.sort_unstable();
        assert!(messages.iter().copied().eq(run.first..run.first + width.min(10)));
        assert!(
            wanted.into_iter().all(|message| messages.contains(&message))
                && messages.last() < Some(&10)
        );
    }
}

#[test]
fn a_steady_round_has_one_shape_whatever_it_carries() {
    let plan = quarter(1000, 30, 16 << 10);
    let shape =
        SteadyShape::new(&plan.clone().into(), 8_000_000, Duration::from_millis(250)).unwrap();
    let seen = [&[][..], &[(0, 5)], &[(1, 999), (2, 0), (29, 17)]].map(|pieces| {
        let class = Request::single(&plan, 0).class;
        let schedule = Schedule::steady(class, &plan, shape.width, 4096, pieces).unwrap();
        assert_eq!(schedule.answer_bytes(), shape.answer_bytes);
        let demands = Vec::from_iter(pieces.iter().map(|piece| piece.1));
        let queries = Round::draw(schedule, &demands).unwrap().queries(0);
        let describe = |(_, query): &(_, mupir_core::internal::Query)| {
            (query.shape().roster().clone(), query.shape().rows().clone(), query.selectors().len())
        };
        Vec::from_iter(queries.iter().map(describe))
    });
    assert!(seen.iter().all(|other| *other == seen[0]));
}

#[test]
fn steady_rounds_use_most_of_any_rate_and_never_more() {
    let plans = quarter(20_000, 30, 16 << 10).into();
    let window = Duration::from_millis(250);
    for bits in (1..200).map(|step| 100_000 * step * step / 10 + 100_000) {
        let shape = SteadyShape::new(&plans, bits, window).unwrap();
        let used = 8.0 * shape.answer_bytes as f64 / shape.period.as_secs_f64() / bits as f64;
        assert!(
            (0.88..0.99).contains(&used) && (shape.period <= window || shape.width == 1),
            "{bits}: {shape:?}"
        );
    }
    let aligned = plan_on([4, 4, 2], Code::Aligned, subsets(4, 1, 1), 1000, 10);
    assert!(
        SteadyShape::new(&aligned.into(), 1 << 20, window)
            .unwrap_err()
            .to_string()
            .contains("--scheme compact")
    );
}
