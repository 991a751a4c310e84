//! The search for a plan: list the points that can run, then mix the best two.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::fraction::{Fraction, whole};
use crate::limits::{self, TooLarge, within};
use crate::plan::parts::{Part, PlanError, Scheme};
use crate::plan::point::{Code, Point};
use crate::plan::site::Site;
use crate::plan::theory::envelope;

/// Below this size, finding a packet takes longer than adding it.
const FAST_PACKET_BYTES: u64 = 256;
/// A library of so few packets is fast whatever their size.
const FEW_PACKETS: u64 = 1 << 18;

/// The corners of the lower convex envelope of the points that `scheme` can run.
pub fn corners(
    site: Site,
    scheme: Scheme,
    message_bytes: Option<u64>,
) -> Result<Vec<Point>, PlanError> {
    let points = points(site, scheme, message_bytes)?;
    Ok(envelope(points.iter(), |point| coordinates(point)).into_iter().copied().collect())
}

/// The parts of the best plan at `memory`.
pub(crate) fn choose(
    site: Site,
    scheme: Scheme,
    memory: &Fraction,
    message_bytes: Option<u64>,
) -> Result<Vec<Part>, PlanError> {
    let share = &memory.0 / whole(site.messages);
    // How far a point's memory is above M, times its L and a constant.
    let excess = |point: &Point| -> BigInt {
        share.denom() * point.layout.cached_packets() - share.numer() * point.layout.packets()
    };
    let Some(bytes) = message_bytes else {
        let corners = corners(site, scheme, None)?;
        let above = corners.partition_point(|point| excess(point).is_negative());
        let first = if excess(&corners[above]).is_zero() { above } else { above - 1 };
        return Ok(corners[first..=above].iter().map(|&point| part(point, 0, 0)).collect());
    };

    // A point off the envelope can win once padding and query bytes count. So the candidates are
    // each code's own envelope under each cap on L, and any point that needs no second segment.
    let points = points(site, scheme, message_bytes)?;
    let mut candidates: BTreeSet<usize> =
        (0..points.len()).filter(|&i| excess(&points[i]).is_zero()).collect();
    for code in scheme.codes().iter().chain(&[Code::Broadcast]) {
        for cap in 0..=limits::PACKETS.ilog2() {
            let allowed = (0..points.len()).filter(|&i| {
                [*code, Code::Broadcast, Code::Cached].contains(&points[i].code)
                    && points[i].layout.packets() <= 1 << cap
            });
            candidates.extend(envelope(allowed, |&i| coordinates(&points[i])));
        }
    }
    let (low, high): (Vec<_>, Vec<_>) = candidates
        .into_iter()
        .map(|i| (points[i], excess(&points[i])))
        .partition(|(_, excess)| !excess.is_positive());

    let load = |point: Point| point.answers as f64 / f64::from(point.layout.packets());
    let singles = low.iter().map(|&(point, _)| (vec![part(point, 0, bytes)], load(point)));
    let below = low.iter().filter(|(_, excess)| excess.is_negative());
    let pairs = below.flat_map(|low| high.iter().map(move |high| (low, high))).filter_map(
        |((low, shortfall), (high, excess))| {
            let weight = -shortfall * high.layout.packets();
            let total = &weight + excess * low.layout.packets();
            let share = weight.to_f64()? / total.to_f64()?;
            let upper = (weight * bytes / total).to_u64()?;
            let lower = bytes - upper;
            (runs(*low, lower).is_ok() && runs(*high, upper).is_ok()).then(|| {
                let parts = vec![part(*low, 0, lower), part(*high, lower, upper)];
                (parts, load(*low) * (1.0 - share) + load(*high) * share)
            })
        },
    );
    let best = singles.chain(pairs).min_by_key(|(parts, load)| {
        let packets: u32 = parts.iter().map(|part| part.point.layout.packets()).sum();
        (parts.iter().map(cost).sum::<u64>(), (load * 1e9).round() as u64, parts.len(), packets)
    });
    Ok(best.expect("a broadcast always runs").0)
}

/// Bytes that a part puts on the shared link. Selectors count in whole KiB: a few ride for free
/// with the request, so the paper's smallest examples keep their plans.
fn cost(part: &Part) -> u64 {
    let databases = u64::from(part.point.site.databases);
    let queries = if part.segment.length() == 0 { 0 } else { databases };
    part.point.answers * part.segment.packet_total()
        + queries * (part.point.selector_bytes() / 1024 * 1024)
}

/// Every point of `scheme` that can run and that beats a broadcast, by rising memory and load.
fn points(site: Site, scheme: Scheme, message_bytes: Option<u64>) -> Result<Vec<Point>, PlanError> {
    let attempt = |code: Code, group: u32, copies: u32| -> Result<Point, String> {
        let point = Point::new(site, code, group, copies).map_err(|error| error.to_string())?;
        message_bytes
            .map_or(Ok(()), |bytes| runs(point, bytes))
            .map_err(|error| error.to_string())?;
        Ok(point)
    };
    let mut points: Vec<Point> = Vec::new();
    for &code in scheme.codes() {
        for group in 1..=site.users {
            // Layouts grow towards the middle t, so each end is walked until one is too large.
            let try_copies = |copies: u32| attempt(code, group, copies).ok();
            let before = points.len();
            points.extend((0..group).map_while(try_copies));
            let reached = (points.len() - before) as u32;
            points.extend((reached..group).rev().map_while(try_copies));
        }
    }
    if let ([code], []) = (scheme.codes(), &points[..]) {
        let reason = attempt(*code, 1, 0).err().unwrap_or_default();
        let compact = attempt(Code::Compact, 1, 0).is_ok();
        let instead = if compact { Scheme::Compact } else { Scheme::Broadcast };
        return Err(PlanError::CannotRun { scheme, reason, instead });
    }
    points.retain(|point| {
        point.answers < u64::from(site.messages) * u64::from(point.layout.packets())
    });
    points.extend([Code::Broadcast, Code::Cached].into_iter().flat_map(|code| attempt(code, 1, 0)));
    points.sort_by(|a, b| {
        let ([ax, ay, aw], [bx, by, bw]) = (coordinates(a), coordinates(b));
        let key = |point: &Point| (point.code, Reverse(point.layout.group()));
        (ax * bw, ay * bw, aw, key(a)).cmp(&(bx * aw, by * aw, bw, key(b)))
    });
    // Of equal points, the one with the fewest packets and groups came first.
    points.dedup_by(|b, a| a.code == b.code && coordinates(a) == coordinates(b));
    Ok(points)
}

/// Checks that `point` is fit for a segment of `length` bytes.
fn runs(point: Point, length: u64) -> Result<(), TooLarge> {
    let packets = u64::from(point.layout.packets());
    let what = "the number of packets in a stripe, which each need a byte of the message,";
    within(what, packets, length.max(limits::SMALL_LAYOUT))?;
    // No smaller layout exists than a broadcast's, or one block of N − 1 packets.
    let smallest = point.code != Code::Aligned && packets < u64::from(point.site.databases);
    if !smallest && packets * u64::from(point.site.messages) > FEW_PACKETS {
        let what = "the number of packets in a stripe or its answers, at a size that is fast,";
        within(what, packets, length / FAST_PACKET_BYTES)?;
        within(what, packets.max(point.answers), limits::STRIPE_BYTES / FAST_PACKET_BYTES)?;
    }
    Ok(())
}

/// Picks a packet size: stripes of about 1 MiB stay in the CPU's cache, and grow if they must to
/// keep a packet at a page.
fn part(point: Point, offset: u64, length: u64) -> Part {
    let packets = point.answers.max(point.layout.packets().into());
    let size = ((1 << 20) / packets).clamp(4 << 10, 256 << 10).min(limits::STRIPE_BYTES / packets);
    let size = if size >= 64 { size / 64 * 64 } else { size };
    Part::new(point, offset, length, size as u32).expect("the size is within the stripe limit")
}

/// (M / K, R) as `[x, y, w]`, which stands for (x / w, y / w).
fn coordinates(point: &Point) -> [i128; 3] {
    [point.layout.cached_packets().into(), point.answers.into(), point.layout.packets().into()]
}
