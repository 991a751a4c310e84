//! A made-up workload, in which popularity follows Zipf's law and reads come at random times.

use std::time::Duration;

use mupir_client::{Client, Manifest};
use mupir_pack::popular::Name;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::error::Error;
use crate::replay::ranks::OpenLibrary;
use crate::replay::workload::{Read, Workload};

const DAY_SECONDS: f64 = 86_400.0;

/// What a made-up workload is like.
pub struct Zipf {
    /// The file of rank r is read in proportion to r to the power of minus this.
    pub exponent: f64,
    /// How many reads there are in all. It is at least 1.
    pub requests: u32,
    /// How many users share them. It is at least 1.
    pub users: u32,
    /// How many each user makes in a day, on average. It is over 0.
    pub daily_reads: f64,
    /// It picks the workload, and has no part in any retrieval.
    pub seed: u64,
    /// The files of the first ranks.
    pub popular: Vec<Name>,
}

impl Zipf {
    /// The workload for the library of `manifest`. `client` fetches some of its index, openly.
    pub(super) async fn workload(
        &self,
        client: &Client,
        manifest: &Manifest,
    ) -> Result<Workload, Error> {
        let mut generator = StdRng::seed_from_u64(self.seed);
        let mean_gap = DAY_SECONDS / self.daily_reads / f64::from(self.users);
        let (mut reads, mut ranks) = (Vec::new(), Vec::new());
        let mut time = Duration::ZERO;
        for _ in 0..self.requests {
            time += Duration::from_secs_f64(-(1.0 - generator.random::<f64>()).ln() * mean_gap);
            let user = generator.random_range(0..self.users) as usize;
            reads.push(Read { time, user, spellings: Vec::new() });
            ranks.push(draw_rank(manifest.files(), self.exponent, &mut generator));
        }
        let library = OpenLibrary { client, manifest };
        let distinct = ranks.iter().copied().collect();
        let names = library.names(distinct, &self.popular, &mut generator).await?;
        for (read, rank) in reads.iter_mut().zip(ranks) {
            read.spellings.push(names[&rank].clone());
        }
        Ok(Workload::new((1..=self.users).map(|user| user.to_string()).collect(), reads))
    }
}

/// One of so many `files`, from 0. It needs no table: it draws a point under the curve that is 1 up to 1 and
/// x^−exponent from there on, and keeps it if it also lies under the law's steps.
fn draw_rank(files: u32, exponent: f64, generator: &mut StdRng) -> usize {
    let (last, rise) = (f64::from(files), 1.0 - exponent);
    let is_harmonic = rise.abs() < 1e-9;
    let tail_area = if is_harmonic { last.ln() } else { (last.powf(rise) - 1.0) / rise };
    loop {
        let area = generator.random::<f64>() * (1.0 + tail_area) - 1.0;
        if area < 0.0 {
            return 0;
        }
        let x = if is_harmonic { area.exp() } else { (1.0 + area * rise).powf(1.0 / rise) };
        let rank = (x.floor() + 1.0).min(last);
        if generator.random::<f64>() < (x / rank).powf(exponent) {
            return rank as usize - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_are_drawn_as_the_law_says() {
        const DRAWS: u32 = 50_000;
        let mut generator = StdRng::seed_from_u64(1);
        for (files, exponent) in [(1, 0.9), (6, 0.0), (6, 0.9), (6, 1.0), (6, 3.0)] {
            let mut counts = vec![0.0; files as usize];
            for _ in 0..DRAWS {
                counts[draw_rank(files, exponent, &mut generator)] += 1.0;
            }
            let weights = Vec::from_iter((1..=files).map(|rank| f64::from(rank).powf(-exponent)));
            for (count, weight) in counts.iter().zip(&weights) {
                let expected = weight / weights.iter().sum::<f64>();
                assert!(
                    (count / f64::from(DRAWS) - expected).abs() < 0.01,
                    "{exponent}: {counts:?}"
                );
            }
        }
    }
}
