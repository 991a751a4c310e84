//! Checking the answers of the threshold code against each other, and combining them.
//!
//! The answers are a Reed–Solomon word. Whether they agree depends on the errors alone, so unlike a failed
//! hash it shows nothing of a demand.

use crate::code::threshold::Threshold;
use crate::xor::kernel;

/// The answers for one stripe, combined.
pub struct Combined {
    /// For each symbol of a block, what coded caching without privacy would send. Each is laid out as a
    /// database's answer is.
    pub symbols: Vec<Vec<u8>>,
    /// The databases whose answers were wrong.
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
    /// gives `None` at the least if e ≤ s.
    pub fn combine(&self, answers: &[Option<&[u8]>], packet_bytes: usize) -> Option<Combined> {
        let bits = self.field().bits() as usize;
        let sorted = |(database, answer): (usize, &Option<&[u8]>)| {
            Some(Sorted { database, bytes: transpose((*answer)?, bits, packet_bytes) })
        };
        let mut trusted: Vec<Sorted> = answers.iter().enumerate().filter_map(sorted).collect();
        let most_liars = trusted.len().checked_sub(self.needed())? / 2;
        let mut liars: Vec<usize> = Vec::new();
        while let Some(position) = self.disagreement(&Vec::from_iter(&trusted)) {
            let found = self.find_liars(&trusted, position, most_liars - liars.len())?;
            trusted.retain(|answer| !found.contains(&answer.database));
            liars.extend(found);
        }
        let basis = Vec::from_iter(&trusted[..self.needed()]);
        let count = basis[0].bytes.len() / bits / packet_bytes;
        let symbol =
            |weights: &Vec<u32>| transpose(&self.weigh(&basis, weights), count, packet_bytes);
        let symbols =
            self.inverse(&basis)[self.trust().collude as usize..].iter().map(symbol).collect();
        Some(Combined { symbols, liars })
    }

    /// A byte, counted within the packets of one place, at which `answers` are not one polynomial's.
    fn disagreement(&self, answers: &[&Sorted]) -> Option<usize> {
        let field = self.field();
        let (basis, others) = answers.split_at(self.needed());
        let inverse = self.inverse(basis);
        others.iter().find_map(|other| {
            let weight = |place: usize| {
                let terms = self.row(other.database).iter().zip(&inverse);
                terms
                    .fold(0, |sum, (&factor, weights)| sum ^ field.multiply(factor, weights[place]))
            };
            let expected = self.weigh(basis, &Vec::from_iter((0..basis.len()).map(weight)));
            if expected == other.bytes {
                return None;
            }
            let position = expected.iter().zip(&other.bytes).position(|(a, b)| a != b)?;
            Some(position % (expected.len() / field.bits() as usize))
        })
    }

    /// The smallest set of at most `most` databases without which the `answers` agree at `position`.
    fn find_liars(&self, answers: &[Sorted], position: usize, most: usize) -> Option<Vec<usize>> {
        let step = answers[0].bytes.len() / self.field().bits() as usize;
        let sample = |answer: &Sorted| Sorted {
            database: answer.database,
            bytes: answer.bytes[position..].iter().step_by(step).copied().collect(),
        };
        let samples: Vec<Sorted> = answers.iter().map(sample).collect();
        let has = |set: u32, sample: &Sorted| set >> sample.database & 1 == 1;
        let all = samples.iter().fold(0, |set, sample| set | 1 << sample.database);
        let of_size = |size: u32| {
            (1..=all).filter(move |set: &u32| set & !all == 0 && set.count_ones() == size)
        };
        let liars = (1..=most as u32).flat_map(of_size).find(|&set| {
            self.disagreement(&Vec::from_iter(samples.iter().filter(|sample| !has(set, sample))))
                .is_none()
        })?;
        Some(
            samples
                .iter()
                .filter(|sample| has(liars, sample))
                .map(|sample| sample.database)
                .collect(),
        )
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
