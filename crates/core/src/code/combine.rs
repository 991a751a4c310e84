//! Checking the answers of the threshold code against each other, and combining them.
//!
//! The answers are a Reed–Solomon word. Whether they agree depends on the errors alone, so unlike a failed
//! hash it shows nothing of a demand.

use crate::code::ramp::Threshold;
use crate::xor::kernel;

/// The answers for one stripe, combined.
pub struct Combined {
    /// For each symbol of a block, what coded caching without privacy would send. Each is laid out as a
    /// database's answer is.
    pub symbols: Vec<Vec<u8>>,
    /// The fewest databases without which the answers agree.
    pub liars: Vec<usize>,
}

/// An answer with its packets sorted by their place in a symbol, so that all of it is one long symbol.
struct Sorted {
    database: usize,
    bytes: Vec<u8>,
}

impl Threshold {
    /// Combines the `answers` that have come, which has a place for each database.
    ///
    /// With e wrong answers and s more answers than are needed, it finds the wrong ones if 2e ≤ s, and
    /// gives `None` if 2e = s + 1. More can pass for fewer, and then the symbols and the liars are wrong.
    pub fn combine(&self, answers: &[Option<&[u8]>], packet_bytes: usize) -> Option<Combined> {
        let bits = self.field().bits() as usize;
        let mut trusted: Vec<Sorted> = Vec::new();
        for (database, answer) in answers.iter().enumerate() {
            if let Some(answer) = answer {
                trusted.push(Sorted { database, bytes: transpose(answer, bits, packet_bytes) });
            }
        }
        let most_liars = trusted.len().checked_sub(self.needed())? / 2;
        let mut liars: Vec<usize> = Vec::new();
        while let Some(position) = self.disagreement(&Vec::from_iter(&trusted)) {
            let found = self.find_liars(&trusted, position, most_liars - liars.len())?;
            trusted.retain(|answer| !found.contains(&answer.database));
            liars.extend(found);
        }
        let basis = Vec::from_iter(&trusted[..self.needed()]);
        let count = basis[0].bytes.len() / bits / packet_bytes;
        let mut symbols = Vec::new();
        for weights in &self.inverse(&basis)[self.trust().collude as usize..] {
            symbols.push(transpose(&self.weigh(&basis, weights), count, packet_bytes));
        }
        Some(Combined { symbols, liars })
    }

    /// A byte, counted within the packets of one place, at which `answers` are not one polynomial's.
    fn disagreement(&self, answers: &[&Sorted]) -> Option<usize> {
        let (basis, others) = answers.split_at(self.needed());
        let inverse = self.inverse(basis);
        for other in others {
            let expected = self.weigh(basis, &self.predicting(other.database, &inverse));
            if expected == other.bytes {
                continue;
            }
            if let Some(position) = expected.iter().zip(&other.bytes).position(|(a, b)| a != b) {
                return Some(position % (expected.len() / self.field().bits() as usize));
            }
        }
        None
    }

    /// The weights that give the answer of `database` from those of the basis that has `inverse`.
    fn predicting(&self, database: usize, inverse: &[Vec<u32>]) -> Vec<u32> {
        let mut totals = vec![0; inverse.len()];
        for (&factor, weights) in self.row(database).iter().zip(inverse) {
            for (total, &weight) in totals.iter_mut().zip(weights) {
                *total ^= self.field().multiply(factor, weight);
            }
        }
        totals
    }

    /// The smallest set of at most `most` databases without which the `answers` agree at `position`.
    fn find_liars(&self, answers: &[Sorted], position: usize, most: usize) -> Option<Vec<usize>> {
        let step = answers[0].bytes.len() / self.field().bits() as usize;
        let mut samples = Vec::new();
        // A set has a bit for each database.
        let mut all: u32 = 0;
        for Sorted { database, bytes } in answers {
            let bytes = bytes[position..].iter().step_by(step).copied().collect();
            samples.push(Sorted { database: *database, bytes });
            all |= 1 << database;
        }
        for size in 1..=most as u32 {
            for set in (1..=all).filter(|set| set & !all == 0 && set.count_ones() == size) {
                let (suspects, others): (Vec<&Sorted>, Vec<&Sorted>) =
                    samples.iter().partition(|sample| set >> sample.database & 1 == 1);
                if self.disagreement(&others).is_none() {
                    return Some(suspects.iter().map(|sample| sample.database).collect());
                }
            }
        }
        None
    }

    fn inverse(&self, basis: &[&Sorted]) -> Vec<Vec<u32>> {
        let databases: Vec<usize> = basis.iter().map(|answer| answer.database).collect();
        self.weights(&databases).expect("any T + c answers determine the polynomial")
    }

    /// The total of each of `answers` times its weight.
    fn weigh(&self, answers: &[&Sorted], weights: &[u32]) -> Vec<u8> {
        let mut total = vec![0; answers[0].bytes.len()];
        let size = total.len() / self.field().bits() as usize;
        for (place, target) in total.chunks_exact_mut(size).enumerate() {
            let sources = answers.iter().zip(weights).flat_map(|(answer, &weight)| {
                let terms = self.field().terms(weight).filter(move |(to, _)| *to == place);
                terms.map(move |(_, from)| &answer.bytes[from * size..])
            });
            kernel::sum(target, sources);
        }
        total
    }
}

/// Packets that lie in rows of `width`, column after column.
fn transpose(bytes: &[u8], width: usize, packet_bytes: usize) -> Vec<u8> {
    let mut columns = Vec::with_capacity(bytes.len());
    for column in 0..width {
        for row in bytes.chunks_exact(width * packet_bytes) {
            columns.extend_from_slice(&row[column * packet_bytes..][..packet_bytes]);
        }
    }
    columns
}
