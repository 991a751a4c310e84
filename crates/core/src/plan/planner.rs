//! The search for a plan: of the candidates, mix the two that cost the fewest bytes.

use std::collections::BTreeSet;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::fraction::{Fraction, whole};
use crate::limits;
use crate::plan::candidates::{Arrays, Candidate, PARTS_OF_A_PACKET, Search};
use crate::plan::envelope::envelope;
use crate::plan::error::PlanError;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::plan::scheme::Scheme;

/// Selectors count in whole units of this size. A few ride for free with the request, so the
/// paper's smallest examples keep their plans.
const SELECTOR_UNIT: u64 = 1024;
/// A second segment's selectors usually count for at most one part in this many of the answers.
const SECOND_UPLOAD_DIVISOR: u128 = 40;
/// A mix is passed over only if its estimate is worse by more than rounding could explain.
const ESTIMATE_MARGIN: f64 = 1.0 - 1e-5;
/// Loads that agree to this many parts of a message are equal.
const LOAD_RESOLUTION: f64 = 1e9;

/// A candidate, as it stands to the memory that is asked for.
struct Contender<'a> {
    candidate: &'a Candidate,
    /// Its place among the candidates.
    index: usize,
    /// How far its memory is above M, times its L and a constant.
    excess: BigInt,
    /// Its M / K, and its expected load.
    share: f64,
    load: f64,
    /// Bytes of selectors for all databases.
    upload: u64,
}

/// One or two contenders, each with its bytes of a message.
type Mix<'a> = Vec<(&'a Contender<'a>, u64)>;

/// Mixes are ordered by these, in turn.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// Bytes on the databases' links.
    bytes: u128,
    load: u64,
    parts: usize,
    /// The paper's arrays win ties, since every release can run them.
    other_arrays: usize,
    packets: u32,
    indices: Vec<usize>,
}

impl Search {
    /// The corners of the lower convex envelope of the points that can run.
    pub fn corners(&self) -> Result<Vec<Point>, PlanError> {
        let corners = envelope(self.candidates()?.into_iter(), Candidate::coordinates);
        Ok(corners.into_iter().map(|corner| corner.point).collect())
    }

    /// The one part of a plan on a given array, which sets the memory.
    pub(crate) fn on_given_array(&self) -> Result<Part, PlanError> {
        let mut points = self.points()?;
        if self.scheme == Scheme::Best {
            // Extras would lower the memory, so `best` keeps to the codes with none.
            points.retain(|point| !point.layout.extras());
        }
        let best = points.into_iter().min_by_key(|point| (self.round_bytes(point), point.load()));
        let (Some(point), Arrays::Given(_)) = (best, &self.arrays) else {
            return Err(PlanError::CannotRun {
                scheme: self.scheme,
                reason: "it cannot use the given array".to_owned(),
                instead: Scheme::Compact,
            });
        };
        Ok(Part::sized(point, 0, self.message_bytes.unwrap_or(0)))
    }

    /// The answers and the selectors of `point` on whole messages, if their size is known.
    fn round_bytes(&self, point: &Point) -> Option<u64> {
        let padded = self.message_bytes?.next_multiple_of(point.layout.packets().into());
        let answers = (point.load().to_f64() * padded as f64) as u64;
        let upload = point.selector_bytes() / SELECTOR_UNIT * SELECTOR_UNIT;
        Some(answers + u64::from(self.site.databases) * upload)
    }

    /// The parts of the best plan at `memory`.
    pub(crate) fn choose(&self, memory: &Fraction) -> Result<Vec<Part>, PlanError> {
        let share = &memory.0 / whole(self.site.messages);
        let Some(bytes) = self.message_bytes else {
            let corners = self.corners()?;
            let above = corners.partition_point(|point| excess(point, &share).is_negative());
            let first = if excess(&corners[above], &share).is_zero() { above } else { above - 1 };
            let part = |point: &Point| Part::sized(point.clone(), 0, 0);
            return Ok(corners[first..=above].iter().map(part).collect());
        };

        let candidates = self.candidates()?;
        let contenders = self.shortlist(&candidates, &share);
        let mut parts = Vec::new();
        let mut offset = 0;
        for (contender, length) in self.cheapest(&contenders, Fraction(share).to_f64(), bytes) {
            parts.push(Part::sized(contender.candidate.point.clone(), offset, length));
            offset += length;
        }
        Ok(parts)
    }

    /// A point off the envelope can win once padding and query bytes count. So this takes each
    /// code's own envelope under each cap on L, and any point that needs no second segment.
    fn shortlist<'a>(
        &self,
        candidates: &'a [Candidate],
        share: &BigRational,
    ) -> Vec<Contender<'a>> {
        let indexed = || candidates.iter().enumerate();
        let exact = indexed().filter(|(_, one)| excess(&one.point, share).is_zero());
        let mut indices: BTreeSet<usize> = exact.map(|(index, _)| index).collect();
        // The codes without selectors are in every envelope, and the last has only them.
        for code in self.codes().iter().map(Some).chain([None]) {
            for cap in (0..=limits::PACKETS.ilog2()).map(|bits| 1 << bits) {
                let allowed = indexed().filter(|(_, Candidate { point, .. })| {
                    (Some(&point.code) == code || !point.code.has_selectors())
                        && point.layout.packets() <= cap
                });
                let corners = envelope(allowed, |(_, one)| one.coordinates());
                indices.extend(corners.into_iter().map(|(index, _)| index));
            }
        }
        indices.into_iter().map(|index| Contender::new(&candidates[index], index, share)).collect()
    }

    /// `contenders` are by rising memory, and `share` is M / K.
    fn cheapest<'a>(&self, contenders: &'a [Contender<'a>], share: f64, bytes: u64) -> Mix<'a> {
        let (lows, highs) =
            contenders.split_at(contenders.partition_point(|one| !one.excess.is_positive()));
        let singles = lows.iter().map(|low| {
            let mix = vec![(low, bytes)];
            (self.rank(&mix, low.load), mix)
        });
        let mut best = singles.min_by(|a, b| a.0.cmp(&b.0)).expect("some point caches nothing");

        // The nearest are likeliest to win, and once one has, most others need no exact count.
        for low in lows.iter().rev().filter(|low| low.excess.is_negative()) {
            for high in highs {
                if estimate(low, high, share, bytes) * ESTIMATE_MARGIN > best.0.bytes as f64 {
                    continue;
                }
                if let Some(mixed) = self.mix(low, high, bytes).filter(|mixed| mixed.0 < best.0) {
                    best = mixed;
                }
            }
        }
        best.1
    }

    /// Shares a message between two contenders so that the memory comes out right, if both can run so.
    fn mix<'a>(
        &self,
        low: &'a Contender<'a>,
        high: &'a Contender<'a>,
        bytes: u64,
    ) -> Option<(Rank, Mix<'a>)> {
        let packets = |contender: &Contender<'_>| contender.candidate.point.packets_per_cached();
        let weight = -&low.excess * packets(high);
        let total = &weight + &high.excess * packets(low);
        let high_share = weight.to_f64()? / total.to_f64()?;
        let high_bytes = (weight * bytes / total).to_u64()?;

        let mix = vec![(low, bytes - high_bytes), (high, high_bytes)];
        let load = low.load * (1.0 - high_share) + high.load * high_share;
        let runs =
            mix.iter().all(|(contender, length)| self.allows(&contender.candidate.point, *length));
        runs.then(|| (self.rank(&mix, load), mix))
    }

    fn rank(&self, mix: &Mix<'_>, load: f64) -> Rank {
        let layouts = || mix.iter().map(|(contender, _)| &contender.candidate.point.layout);
        let answers = mix.iter().map(|(contender, length)| contender.answer_bytes(*length)).sum();
        Rank {
            bytes: answers + self.upload_charge(mix, answers),
            load: (load * LOAD_RESOLUTION).round() as u64,
            parts: mix.len(),
            other_arrays: layouts().filter(|layout| !layout.array().is_plain()).count(),
            packets: layouts().map(|layout| layout.packets()).sum(),
            indices: mix.iter().map(|(contender, _)| contender.index).collect(),
        }
    }

    /// What the selectors of a mix count for, beside `answers` bytes.
    ///
    /// A second segment needs its own. Saving them is worth only a little more load, unless they
    /// outweigh both the answers and a message.
    fn upload_charge(&self, mix: &Mix<'_>, answers: u128) -> u128 {
        let in_use = mix.iter().filter(|(_, length)| *length > 0);
        let uploads = in_use.map(|(contender, _)| u128::from(contender.upload));
        let first = uploads.clone().max().unwrap_or(0);
        let second = uploads.sum::<u128>() - first;
        let is_heavy = second > answers.max(self.message_bytes.unwrap_or(0).into());
        if is_heavy || self.arrays == Arrays::FirstRelease {
            return first + second;
        }
        first + second.min(answers / SECOND_UPLOAD_DIVISOR)
    }
}

impl<'a> Contender<'a> {
    fn new(candidate: &'a Candidate, index: usize, share: &BigRational) -> Self {
        let Candidate { point, answers } = candidate;
        let site = point.site;
        let packets = f64::from(point.layout.packets());
        let selectors = point.selector_bytes() * u64::from(site.asking) / u64::from(site.users);
        Self {
            candidate,
            index,
            excess: excess(point, share),
            share: f64::from(point.layout.cached_packets()) / f64::from(point.packets_per_cached()),
            load: *answers as f64 / PARTS_OF_A_PACKET as f64 / packets,
            upload: u64::from(site.databases) * (selectors / SELECTOR_UNIT * SELECTOR_UNIT),
        }
    }

    /// Bytes of answers, if it runs on `length` bytes of each message.
    fn answer_bytes(&self, length: u64) -> u128 {
        let packet_total = length.div_ceil(self.candidate.point.layout.packets().into());
        u128::from(self.candidate.answers) * u128::from(packet_total)
            / u128::from(PARTS_OF_A_PACKET)
    }

    /// No more than [`Self::answer_bytes`] gives for any length within a byte of `length`.
    fn least_answer_bytes(&self, length: f64) -> f64 {
        let packets = f64::from(self.candidate.point.layout.packets());
        if length < 2.0 { 0.0 } else { self.load * (length - 1.0).max(packets) - 1.0 }
    }
}

/// A quick lower bound on the bytes of a mix.
fn estimate(low: &Contender<'_>, high: &Contender<'_>, share: f64, bytes: u64) -> f64 {
    let high_bytes = bytes as f64 * (share - low.share) / (high.share - low.share);
    let low_bytes = bytes as f64 - high_bytes;
    let upload =
        |contender: &Contender<'_>, length: f64| if length < 2.0 { 0 } else { contender.upload };
    let upload = upload(low, low_bytes).max(upload(high, high_bytes));
    low.least_answer_bytes(low_bytes) + high.least_answer_bytes(high_bytes) + upload as f64
}

fn excess(point: &Point, share: &BigRational) -> BigInt {
    share.denom() * point.layout.cached_packets() - share.numer() * point.packets_per_cached()
}
