use mupir_core::internal::{Absent, Array, Cell, Code, Family, Grid, Schedule, Subsets};
use serde_json::{Value, json};

use crate::reference;
use crate::support::{grid, plan_on, requests, subsets};

fn small_arrays() -> Vec<Array> {
    let mut arrays = Vec::new();
    for (n, a) in (1..=8).flat_map(|n| (1..=n).map(move |a| (n, a))) {
        arrays.extend((0..=n - a).map(|t| subsets(n, t, a)));
    }
    arrays.extend(
        [(2, 2), (2, 3), (2, 6), (3, 2), (3, 4), (4, 3), (5, 3), (9, 2)].map(|(q, m)| grid(q, m)),
    );
    arrays
}

#[test]
fn every_array_matches_its_definition_and_its_counts() {
    for array in small_arrays() {
        let (table, sums) = (array.table(), reference::sums(&array));
        assert_eq!(sums.len() as u32, array.sums());
        for (sum, pairs) in (0..).zip(&sums) {
            let ours = table.pairs(sum).iter().map(|pair| (pair.member, pair.block as usize));
            assert_eq!(Vec::from_iter(ours), *pairs, "{array}");
            assert_eq!(pairs.len() as u32, array.sum_members());
            for (&(member, _), &(other, block)) in
                pairs.iter().flat_map(|a| pairs.iter().map(move |b| (a, b)))
            {
                let cell = table.cell(member, block as u32);
                assert!(if member == other {
                    cell == Cell::Sum(sum)
                } else {
                    matches!(cell, Cell::Cached(_))
                });
            }
        }
        for members in 0..=array.members() {
            let touched = sums.iter().filter(|pairs| pairs[0].0 < members).count();
            assert_eq!(array.sums_of_first(members), touched as u64, "{array} {members}");
        }
        for member in 0..array.members() {
            assert_eq!(table.cached_blocks(member).count() as u32, array.cached_blocks());
        }
    }
}

#[test]
fn arrays_and_their_loads_match_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/arrays.json")).unwrap();
    for case in vectors.as_array().unwrap() {
        let number = |value: &Value| value.as_u64().unwrap() as u32;
        let array = match case["family"].as_str().unwrap() {
            "grid" => grid(number(&case["q"]), number(&case["axes"])),
            _ => subsets(number(&case["points"]), number(&case["t"]), number(&case["a"])),
        };
        assert_eq!(
            json!([array.members(), array.blocks(), array.sums()]),
            json!([case["members"], case["blocks"], case["sums"]])
        );
        for (block, line) in (0..).zip(case["table"].as_array().into_iter().flatten()) {
            let cell = |member| match array.table().cell(member, block) {
                Cell::Cached(_) => "*".to_owned(),
                Cell::Sum(sum) => (sum + 1).to_string(),
            };
            assert_eq!(Vec::from_iter((0..array.members()).map(cell)).join(" "), *line);
        }
        // With one slot and one database's row, the load is the sums over the blocks.
        let plan = plan_on([100, 500, 2], Code::NoPrivacy, array.clone(), 1 << 20, 64);
        for round in case["requests"].as_array().unwrap() {
            let users: Vec<u32> = match round["users"].as_array() {
                Some(users) => users.iter().map(number).collect(),
                None => (0..array.members()).collect(),
            };
            let schedule = Schedule::new(&requests(&plan, users), Absent::Skipped).unwrap();
            assert_eq!(schedule.load().to_string(), round["sums_over_blocks"], "{array} {round}");
        }
    }
}

#[test]
fn an_array_past_a_limit_is_refused_before_it_is_built() {
    let subsets = |points, block_points, member_points| {
        Family::Subsets(Subsets { points, block_points, member_points })
    };
    let grid = |values, axes| Family::Grid(Grid { values, axes });
    for family in [
        subsets(4096, 2048, 1),
        subsets(4096, 1, 2048),
        subsets(4096, 1, 1),
        subsets(u32::MAX, u32::MAX, u32::MAX),
        subsets(3, 1, 0),
        subsets(3, 4, 1),
        grid(u32::MAX, u32::MAX),
        grid(2, 64),
        grid(2048, 2),
        grid(1, 5),
        grid(5, 0),
    ] {
        assert!(Array::new(family.clone()).is_err(), "{family:?}");
    }
}
