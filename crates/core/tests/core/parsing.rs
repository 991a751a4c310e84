use mupir_core::internal::{
    Layout, Program, Query, Round, Rows, Segment, encode_manifest, parse_size, place,
};
use mupir_core::{Manifest, ManifestError, Memory, ParseError, Plan, Scheme, Site};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

fn memory(text: &str) -> String {
    let site = Site::new(4, 3, 2).unwrap();
    Plan::new(site, Scheme::Best, text.parse().unwrap(), Some(1 << 30))
        .unwrap()
        .memory()
        .to_string()
}

fn manifest(files: &[(&str, u64)]) -> Manifest {
    let entries = place(files.iter().map(|&(name, size)| (name.to_owned(), size)).collect());
    let hashes = vec![[0; 32]; entries.last().unwrap().message as usize + 1];
    Manifest::open(encode_manifest(&entries, &hashes).into()).unwrap()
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
        ("200M", ParseError::Unit("M".into())),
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
    let site = Site::new(3, 4, 2).unwrap();
    let good =
        Plan::new(site, Scheme::Best, "0.7".parse().unwrap(), Some(5000)).unwrap().to_bytes();
    let mut rng = StdRng::seed_from_u64(6);
    for _ in 0..5000 {
        let mut bytes = good.clone();
        bytes[rng.random_range(0..good.len())] = rng.random_range(0..6);
        let Some(plan) = Plan::from_bytes(&bytes) else { continue };
        assert_eq!(Plan::from_bytes(&plan.to_bytes()).unwrap().load(), plan.load());
    }
}

#[test]
fn a_random_query_is_refused_or_answered_in_full() {
    let mut rng = StdRng::seed_from_u64(7);
    let library = vec![1; 5 * 300];
    let mut answered = 0;
    for _ in 0..200_000 {
        let mut n = |most: u32| {
            if rng.random_ratio(1, 40) { rng.random() } else { rng.random_range(0..=most) }
        };
        let Ok(layout) = Layout::new(n(4), n(3), n(3), n(1) == 1) else { continue };
        let Ok(segment) = Segment::new(layout, n(200).into(), n(200).into(), n(40)) else {
            continue;
        };
        let rows = match n(2) {
            0 => Rows::Together(n(1)..n(6)),
            1 => Rows::Apart(n(1)..n(6)),
            _ => Rows::Listed(vec![vec![n(5), n(5)], vec![n(5)]]),
        };
        let (users, mut selectors) = (n(5), vec![0; n(4) as usize % 8]);
        rng.fill_bytes(&mut selectors);
        let Ok(query) = Query::new(segment, users, rows, selectors.into()) else { continue };
        if query.check(5, 300).is_ok() {
            let (packets, program) = (query.answer_packets(), Program::new(query));
            let sizes = segment.stripes().map(|s| program.answer(&library, 300, s, 0..99).len());
            assert_eq!(sizes.sum::<usize>() as u64, packets * segment.packet_total());
            answered += 1;
        }
    }
    assert!(answered > 1000, "{answered}");
}

#[test]
fn a_tiny_query_cannot_buy_much_work() {
    let check = |layout: Layout, packet_bytes, rows: Rows| {
        let segment = Segment::new(layout, 0, 1 << 30, packet_bytes).unwrap();
        let selectors = vec![0; (rows.columns() * u64::from(layout.slots())).div_ceil(8) as usize];
        let query = Query::new(segment, 1, rows, selectors.into()).unwrap();
        query.check(2, 1 << 30).map_err(|error| error.to_string())
    };
    let plain = Layout::new(1, 0, 1, false).unwrap();
    assert_eq!(check(plain, 1 << 18, Rows::Together(0..2)), Ok(()));
    assert!(check(plain, 1, Rows::Together(0..2)).unwrap_err().contains("work"));
    assert!(check(plain, 1 << 18, Rows::Listed(vec![vec![0; 99]])).unwrap_err().contains("work"));
    assert!(check(plain, 1 << 18, Rows::Listed(vec![vec![0]; 3])).unwrap_err().contains("answer"));
    assert!(check(plain, 1 << 24, Rows::Apart(0..2)).unwrap_err().contains("answer bytes"));
    assert!(Layout::new(4096, 2048, 1, true).is_err());
}

#[test]
fn debug_output_is_the_same_for_any_demand_and_draw() {
    let manifest = manifest(&[("a", 600), ("b", 600)]);
    let site = Site::new(2, 3, 2).unwrap();
    let plan = Plan::new(site, Scheme::Best, "1/3".parse().unwrap(), Some(600)).unwrap();
    let [a, b] = [("a", 0), ("b", 1)].map(|(name, k)| {
        let round = Round::with_choices(&plan, &[k; 3], |_| k);
        format!("{round:?} {:?} {:?} {:?}", round.queries(0), round.recipes(0), manifest.find(name))
    });
    assert_eq!(a, b);
}
