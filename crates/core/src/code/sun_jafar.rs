//! The Sun–Jafar code, which each user of the product design runs.

use crate::xor::recipe::{RowRun, Term};

/// The rows of every database: each set of s messages, (N − 1)^(s − 1) times, by size and then in
/// lexicographic order.
pub(super) fn rows(messages: u32, databases: u32) -> Vec<Vec<u32>> {
    let mut sets: Vec<Vec<u32>> = Vec::new();
    for mask in 1..1_u32 << messages {
        sets.push((0..messages).filter(|k| mask >> k & 1 == 1).collect());
    }
    sets.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    let others = databases as usize - 1;
    let mut rows = Vec::new();
    for set in sets {
        let repeats = others.pow(set.len() as u32 - 1);
        rows.extend(std::iter::repeat_n(set, repeats));
    }
    rows
}

/// One user's sums at every database.
pub(super) struct Sums {
    /// `[database][row]` is the terms of that row's sum, by message.
    pub(super) terms: Vec<Vec<Vec<Term>>>,
    /// `[slot - 1]` is the rows that add up to that slot of the wanted message.
    pub(super) decoding: Vec<Vec<RowRun>>,
}

impl Sums {
    /// `orders[k]` is a permutation of the slots of message k, from 0.
    pub(super) fn new(databases: u32, wanted: u32, orders: Vec<Vec<u32>>) -> Self {
        let slots = orders[0].len();
        let sets = rows(orders.len() as u32, databases);
        let mut unused = orders;
        let mut fresh = |message: u32| {
            let slot = unused[message as usize].pop().expect("N^K slots cover every sum");
            Term { message, slot: slot + 1 }
        };
        let databases = databases as usize;
        let mut terms: Vec<Vec<Vec<Term>>> = vec![Vec::new(); databases];
        // For each wanted slot: its database and sum, and those of the sum that cancels the rest.
        let mut uses: Vec<Vec<(usize, Vec<Term>)>> = vec![Vec::new(); slots];

        for (database, sums) in terms.iter_mut().enumerate() {
            let term = fresh(wanted);
            sums.push(vec![term]);
            uses[term.slot as usize - 1].push((database, vec![term]));
        }
        for set in sets.into_iter().filter(|set| !set.contains(&wanted)) {
            for database in 0..databases {
                let unwanted: Vec<Term> = set.iter().map(|&k| fresh(k)).collect();
                for other in (0..databases).filter(|&other| other != database) {
                    let term = fresh(wanted);
                    let mut sum = unwanted.clone();
                    sum.insert(set.partition_point(|&k| k < wanted), term);
                    uses[term.slot as usize - 1] =
                        vec![(other, sum.clone()), (database, unwanted.clone())];
                    terms[other].push(sum);
                }
                terms[database].push(unwanted);
            }
        }

        // The order of construction would show the demand.
        for sums in &mut terms {
            sums.sort_by(|a, b| order(a, b));
        }
        let mut decoding = Vec::new();
        for sums in &uses {
            decoding
                .push(sums.iter().map(|(database, sum)| row_of(&terms, *database, sum)).collect());
        }
        Self { terms, decoding }
    }

    /// The terms of all of `rows`, each of which is a single row.
    pub(super) fn terms_in(&self, rows: &[RowRun]) -> Vec<Term> {
        let mut terms = Vec::new();
        for row in rows {
            terms.extend(&self.terms[row.database as usize][row.first as usize]);
        }
        terms
    }
}

/// The row of `database` that has `sum`, once its `terms` are in order.
fn row_of(terms: &[Vec<Vec<Term>>], database: usize, sum: &[Term]) -> RowRun {
    let row = terms[database].partition_point(|other| order(other, sum).is_lt());
    RowRun { database: database as u32, first: row as u32, count: 1 }
}

/// By size, then messages, then slots.
fn order(a: &[Term], b: &[Term]) -> std::cmp::Ordering {
    let by_messages = || a.iter().map(|term| term.message).cmp(b.iter().map(|term| term.message));
    a.len().cmp(&b.len()).then_with(by_messages).then_with(|| a.cmp(b))
}
