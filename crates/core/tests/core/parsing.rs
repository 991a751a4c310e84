use mupir_core::internal::{
    Array, Family, Grid, Job, Lanes, Layout, Pattern, Program, Query, Roster, Round, Rows, Segment,
    Shape, Subsets, Unplaced, Work, parse_size, place,
};
use mupir_core::{Manifest, ManifestError, Memory, ParseError, Plan, Scheme, Site};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use crate::support::{self, everyone};

fn memory(text: &str) -> String {
    let site = Site::new(4, 3, 2).unwrap();
    Plan::new(site, Scheme::Best, text.parse().unwrap(), Some(1 << 30))
        .unwrap()
        .memory()
        .to_string()
}

fn manifest(files: &[(&str, u64)]) -> Manifest {
    let unplaced = |&(name, length): &(&str, u64)| Unplaced { name: name.to_owned(), length };
    support::manifest(&place(files.iter().map(unplaced).collect(), false))
}

#[test]
fn memory_is_read_as_people_type_it() {
    for (text, messages) in [
        ("1/3", "1/3"),
        (" 1 / 3 ", "1/3"),
        (".5", "1/2"),
        ("25 %", "1"),
        ("12.5\u{a0}%", "1/2"),
        ("1.5 GiB", "3/2"),
        ("512mib", "1/2"),
        ("512M", "1/2"),
        ("1Gi", "1"),
    ] {
        assert_eq!(memory(text), messages, "{text}");
    }
    assert_eq!(parse_size("200mb"), Ok(200_000_000));
    for (text, error) in [
        ("0,5", ParseError::Comma),
        ("-1", ParseError::Negative),
        ("1/0", ParseError::ZeroDenominator),
        ("1 1/2", ParseError::Number),
        ("", ParseError::Number),
        ("200Q", ParseError::Unit("Q".into())),
        ("99999999999TiB", ParseError::TooLong),
    ] {
        assert_eq!(text.parse::<Memory>(), Err(error), "{text}");
    }
}

#[test]
fn random_text_is_refused_or_plans_within_range() {
    let mut rng = StdRng::seed_from_u64(4);
    let pieces = ["0", "1", "9", "999999", ".", "/", " ", "%", "MiB", "b", "é", "e", "-"];
    let mut planned = 0;
    for _ in 0..5000 {
        let length = rng.random_range(0..6);
        let text: String = (0..length).map(|_| pieces[rng.random_range(0..pieces.len())]).collect();
        let Ok(memory) = text.parse() else { continue };
        if let Ok(plan) = Plan::new(Site::new(2, 3, 2).unwrap(), Scheme::Best, memory, Some(999)) {
            assert!(plan.memory().to_f64() <= 2.0, "{text}");
            assert_eq!(Plan::from_bytes(&plan.to_bytes()), Some(plan));
            planned += 1;
        }
    }
    assert!(planned > 50);
}

#[test]
fn files_are_placed_largest_first_into_the_fullest_message() {
    let manifest = manifest(&[("e", 0), ("d", 3), ("c", 4), ("b", 6), ("a", 10), ("f", 7)]);
    let places: Vec<_> = manifest.entries().flatten().map(|e| (e.message, e.offset)).collect();
    assert_eq!(places, [(0, 0), (2, 0), (2, 6), (1, 7), (0, 10), (1, 0)]);
    assert_eq!((manifest.messages(), manifest.message_bytes()), (3, 10));
}

#[test]
fn a_name_cannot_leave_the_output_folder() {
    for name in ["..", "../a", "a/../../b", "/etc/a", "a//b", "a/", ".", "./a", "", "a\0b"] {
        assert_eq!(manifest(&[(name, 1)]).find(name), Err(ManifestError::UnsafeName), "{name:?}");
    }
}

#[test]
fn a_damaged_manifest_never_gives_another_entry() {
    let good = manifest(&[("a", 10), ("b/c", 4), ("d", 5), ("é", 0)]);
    let mut rng = StdRng::seed_from_u64(5);
    for _ in 0..20_000 {
        let mut bytes = good.bytes().to_vec();
        let at = rng.random_range(0..bytes.len());
        bytes[at] = rng.random();
        bytes.truncate(rng.random_range(0..bytes.len() * 8));
        let Ok(damaged) = Manifest::open(bytes.into()) else { continue };
        for entry in damaged.entries().flatten() {
            assert!(good.find(&entry.name).unwrap() == Some(entry));
        }
    }
}

#[test]
fn a_damaged_plan_is_refused_or_whole() {
    let plans = [(3, 4, "0.7"), (300, 40, "30%")].map(|(messages, users, memory)| {
        let site = Site::new(messages, users, 2).unwrap();
        Plan::new(site, Scheme::Best, memory.parse().unwrap(), Some(5000)).unwrap()
    });
    assert_eq!(plans.each_ref().map(Plan::version), [1, 2]);
    let mut rng = StdRng::seed_from_u64(6);
    for turn in 0..10_000 {
        let mut bytes = plans[turn % 2].to_bytes();
        let at = rng.random_range(0..bytes.len());
        bytes[at] = rng.random_range(0..6);
        let Some(plan) = Plan::from_bytes(&bytes) else { continue };
        assert_eq!(Plan::from_bytes(&plan.to_bytes()).unwrap().load(), plan.load());
    }
}

#[test]
fn a_random_query_is_refused_or_answered_in_full() {
    let mut rng = StdRng::seed_from_u64(7);
    let library = crate::support::class(vec![1; 5 * 300], 5);
    let mut answered = 0;
    for _ in 0..200_000 {
        let mut n = |most: u32| {
            if rng.random_ratio(1, 40) { rng.random() } else { rng.random_range(0..=most) }
        };
        let family = match n(2) {
            0 => Family::Grid(Grid { values: 1 + n(2) % 99, axes: 1 + n(2) % 99 }),
            _ => Family::Subsets(Subsets { points: n(4), block_points: n(2), member_points: n(2) }),
        };
        let Ok(array) = Array::new(family) else { continue };
        let roster = Roster::new((0..array.members()).map(|_| n(2)).collect());
        let Ok(layout) = Layout::new(array, n(3), n(1) == 1) else { continue };
        let Ok(segment) = Segment::new(layout, n(200).into(), n(200).into(), n(40)) else {
            continue;
        };
        let rows = match n(2) {
            0 => Rows::Together(n(1)..n(6), Lanes::new(n(4), n(1)..n(4)).unwrap_or(Lanes::ONE)),
            1 => Rows::Apart(n(1)..n(6)),
            _ => Rows::Listed(vec![vec![n(5), n(5)], vec![n(5)]]),
        };
        let Ok(shape) = Shape::new(segment.clone(), roster, rows, n(1) == 1) else { continue };
        let mut selectors = vec![0; shape.selector_bytes().min(99) as usize];
        rng.fill_bytes(&mut selectors);
        let Ok(query) = Query::new(shape.clone(), selectors.into()) else { continue };
        if shape.check(5, 300).is_ok() {
            let packets = shape.answer_packets();
            let program = Program::new(query, Work::Even);
            let sizes = segment
                .stripes()
                .map(|stripe| program.answer(&library, &Job::whole(&shape, stripe)).packets.len());
            assert_eq!(sizes.sum::<usize>() as u64, packets * segment.packet_total());
            answered += 1;
        }
    }
    assert!(answered > 1000, "{answered}");
}

#[test]
fn a_tiny_query_cannot_buy_much_work() {
    let check = |packet_bytes, rows: Rows| {
        let layout = Layout::new(Array::plain(1, 0).unwrap(), 1, false).unwrap();
        let segment = Segment::new(layout, 0, 1 << 30, packet_bytes).unwrap();
        let shape = Shape::new(segment, Roster::new(vec![1]), rows, false).unwrap();
        shape.check(2, 1 << 30).map_err(|error| error.to_string())
    };
    assert_eq!(check(1 << 18, Rows::Together(0..2, Lanes::ONE)), Ok(()));
    assert!(check(1, Rows::Together(0..2, Lanes::ONE)).unwrap_err().contains("work"));
    assert!(check(1, Rows::Together(0..2, Lanes::all(2))).unwrap_err().contains("work"));
    assert!(check(1 << 18, Rows::Listed(vec![vec![0; 99]])).unwrap_err().contains("work"));
    assert!(check(1 << 18, Rows::Listed(vec![vec![0]; 3])).unwrap_err().contains("answer"));
    assert!(check(1 << 24, Rows::Apart(0..2)).unwrap_err().contains("answer bytes"));
}

#[test]
fn debug_output_is_the_same_for_any_demand_and_draw() {
    let manifest = manifest(&[("a", 600), ("b", 600)]);
    let site = Site::new(2, 3, 2).unwrap();
    let plan = Plan::new(site, Scheme::Best, "1/3".parse().unwrap(), Some(600)).unwrap();
    let [a, b] = [("a", 0), ("b", 1)].map(|(name, k)| {
        let round = Round::with_choices(everyone(&plan), &[k; 3], |_| k);
        format!("{round:?} {:?} {:?} {:?}", round.queries(0), round.recipes(0), manifest.find(name))
    });
    assert_eq!(a, b);
}

#[test]
fn patterns_match_as_in_a_shell_and_folders_take_all_below_them() {
    let names = ["a.h", "ab.h", "net/a.h", "net/ip/b.c", "network", "[x"];
    for (pattern, matched) in [
        ("*.h", "a.h ab.h"),
        ("?.h", "a.h"),
        ("**/a.h", "a.h net/a.h"),
        ("./net/", "net/a.h net/ip/b.c"),
        ("net\\i*", "net/ip/b.c"),
        ("net/**", "net/a.h net/ip/b.c"),
        ("[m-o]*k", "network"),
        ("[x", "[x"),
        (".", "a.h ab.h net/a.h net/ip/b.c network [x"),
        ("ne", ""),
    ] {
        let found = names.into_iter().filter(|name| Pattern::new(pattern).matches(name));
        assert_eq!(Vec::from_iter(found).join(" "), matched, "{pattern}");
    }
}
