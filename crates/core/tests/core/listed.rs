//! Arrays that are given cell by cell.

use mupir_core::internal::{Absent, Array, Cell, Code, Schedule};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::{check_round, grid, plan_on, requests, subsets};

const PLAIN: &str = "* 1 2\n1 * 3\n2 3 *\n";

fn parse(text: &str) -> Result<Array, String> {
    Array::parse(text.as_bytes()).map_err(|error| error.to_string())
}

fn cells(array: &Array) -> Vec<Vec<Option<u32>>> {
    let cell = |member, block| Cell::sum(array.table().cell(member, block));
    let row = |block| (0..array.members()).map(|member| cell(member, block)).collect();
    (0..array.blocks()).map(row).collect()
}

/// The definition of a placement delivery array.
fn is_valid(rows: &[Vec<Option<u32>>]) -> bool {
    let stars = |column: usize| rows.iter().filter(|row| row[column].is_none()).count();
    let places = || (0..rows.len()).flat_map(|r| (0..rows[0].len()).map(move |c| (r, c)));
    let agree = |(r, c): (usize, usize), (s, d): (usize, usize)| {
        let is_pair = (r, c) != (s, d) && rows[r][c].is_some() && rows[r][c] == rows[s][d];
        !is_pair || (rows[r][d].is_none() && rows[s][c].is_none())
    };
    stars(0) < rows.len()
        && (0..rows[0].len()).all(|column| stars(column) == stars(0))
        && places().all(|a| places().all(|b| agree(a, b)))
}

#[test]
fn every_way_of_writing_an_array_reads_alike() {
    let plain = parse(PLAIN).unwrap();
    assert_eq!(cells(&plain), cells(&subsets(3, 1, 1)));
    for text in [
        "*\t1\t2\n1\t*\t3\n2\t3\t*",
        "\u{feff}*,1,2\r\n\r\n1,*,3\r\n2,3,*\r\n\r\n",
        "  ∗  1  2\n\n  1  ⋆  3\n  2  3  ∗ \n",
        r"* & 1 & 2 \\ 1 & * & 3 \\ 2 & 3 & *",
        "\\begin{pmatrix}\n\\ast & 1 & 2 \\\\\n1 & \\star & 3 \\\\ % a remark\n2 & 3 & *\n\\end{pmatrix}",
        "* 0 1\n0 * 2\n1 2 *\n",
    ] {
        assert_eq!(parse(text).as_ref(), Ok(&plain), "{text}");
    }
}

#[test]
fn an_invalid_array_is_refused_with_its_cells_and_the_condition() {
    for (text, words) in [
        ("* 1 1\n1 * 3\n2 3 *", ["row 1, column 2", "only once in any row or column"]),
        (
            "* 1 2\n3 * 4\n1 5 *",
            ["1 is in row 1, column 2 and in row 3, column 1", "must be a star"],
        ),
        ("* 1\n* *", ["2 in column 1", "equally many blocks"]),
        ("* 1\n1", ["row 2 has 1", "every member"]),
        ("* x\n1 *", ["row 1", "column 2"]),
        ("* *", ["only stars", "100%"]),
        ("", ["needs rows", "cell"]),
        (&"1 ".repeat(70_000), ["cells", "limit"]),
    ] {
        let error = parse(text).unwrap_err();
        assert!(words.iter().all(|word| error.contains(word)), "{error}");
    }
}

#[test]
fn a_changed_array_is_taken_just_if_it_is_valid_and_then_it_decodes() {
    let (mut rng, mut taken) = (StdRng::seed_from_u64(13), 0);
    for round in 0..300 {
        let mut rows = cells(&[subsets(4, 2, 1), subsets(5, 1, 2), grid(2, 3)][round % 3]);
        for _ in 0..rng.random_range(0..3) {
            let (row, column) =
                (rng.random_range(0..rows.len()), rng.random_range(0..rows[0].len()));
            rows[row][column] = rng.random_bool(0.9).then(|| rng.random_range(0..30));
        }
        let word = |cell: &Option<u32>| cell.map_or("*".to_owned(), |sum| sum.to_string());
        let line = |row: &Vec<_>| Vec::from_iter(row.iter().map(word)).join(" ") + "\n";
        let array = parse(&rows.iter().map(line).collect::<String>());
        assert_eq!(array.is_ok(), is_valid(&rows), "{rows:?}");
        let Ok(array) = array else { continue };
        let code = [Code::Aligned, Code::Compact][round % 2];
        let plan = plan_on([3, 12, 3], code, array, 500, 2);
        let requests = requests(&plan, (0..12).filter(|&user| user == 3 || rng.random()));
        check_round(&requests, Schedule::uncapped(&requests, Absent::Skipped).unwrap(), &mut rng);
        taken += 1;
    }
    assert!((100..250).contains(&taken), "{taken}");
}
