use std::collections::BTreeSet;

use mupir_core::internal::{Code, Job, Lanes, Path, Program, Rows, Shape, Work};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::kernel::with_selectors;
use crate::support::{PATHS, class, everyone, grid, plan_on, subsets};

/// The library bytes that are read for `selectors`.
fn touched(shape: &Shape, selectors: &[u32], path: Path, work: Work) -> usize {
    let program = Program::on_path(with_selectors(shape, selectors), work, path);
    let message_bytes = shape.segment().length() as usize;
    let columns = shape.rows().columns() as usize;
    let library = class(vec![1; message_bytes * columns], columns);
    shape
        .segment()
        .stripes()
        .map(|stripe| program.answer(&library, &Job::whole(shape, stripe)).touched)
        .sum()
}

#[test]
fn even_work_touches_the_same_bytes_for_every_selector_and_other_work_does_not() {
    for (site, code, array, size) in [
        ([4, 1, 2], Code::Compact, subsets(1, 0, 1), 1001),
        ([4, 1, 3], Code::Compact, subsets(1, 0, 1), 1000),
        ([2, 3, 2], Code::Aligned, subsets(3, 1, 1), 601),
        ([2, 1, 2], Code::Product, subsets(1, 0, 1), 400),
    ] {
        for shape in everyone(&plan_on(site, code, array, size, 50)).batches()[0].shapes() {
            let values = shape.segment().layout().slots() + 1;
            let count = (shape.roster().requests() * shape.rows().columns()) as u32;
            let selectors =
                |all: u32| Vec::from_iter((0..count).map(|i| all / values.pow(i) % values));
            let amounts = |work| {
                let each = (0..values.pow(count))
                    .map(|all| touched(shape, &selectors(all), Path::Gather, work));
                BTreeSet::from_iter(each).len()
            };
            assert!(amounts(Work::Even) == 1 && amounts(Work::Least) > 1, "{site:?} {code}");
        }
    }
}

#[test]
fn every_path_works_evenly_on_larger_queries() {
    let mut rng = StdRng::seed_from_u64(15);
    for (site, array) in
        [([40, 1, 2], subsets(1, 0, 1)), ([70, 9, 2], grid(2, 3)), ([33, 5, 3], grid(2, 2))]
    {
        let schedule = everyone(&plan_on(site, Code::Compact, array, 4000, 300));
        let narrow = &schedule.batches()[0].shapes()[0];
        let count = (site[0] * site[1]) as usize;
        let mut selectors = Vec::from_iter((0..site[2]).map(|value| vec![value; count]));
        selectors
            .extend((0..8).map(|_| (0..count).map(|_| rng.random_range(0..site[2])).collect()));
        for (path, width) in PATHS.into_iter().flat_map(|path| [1, 2, 7].map(|width| (path, width)))
        {
            let rows = Rows::Together(0..site[0], Lanes::all(width));
            let shape =
                Shape::new(narrow.segment().clone(), narrow.roster().clone(), rows, false).unwrap();
            let amounts = BTreeSet::from_iter(
                selectors.iter().map(|all| touched(&shape, all, path, Work::Even)),
            );
            assert!(amounts.len() == 1 && !amounts.contains(&0), "{site:?} {path:?} {width}");
        }
    }
}
