//! A plan as bytes, which `docs/formats.md` describes.
//!
//! A plan is written in the lowest version that can hold it, so that earlier releases read it.

use num_bigint::BigUint;
use num_traits::Zero;

use crate::array::family::{Array, Family};
use crate::array::grid::Grid;
use crate::array::listed::Listed;
use crate::array::subsets::Subsets;
use crate::code::Code;
use crate::fraction::{Fraction, ratio, whole};
use crate::plan::class_plan::Plan;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::plan::site::Site;
use crate::reader::Reader;

/// Version 1 has no number, and starts with K. Later ones start with this, which K never is.
const VERSIONED: u32 = 0;
const SUBSETS: u32 = 0;
const GRID: u32 = 1;
const LISTED: u32 = 2;
/// No typed memory has a longer numerator or denominator.
const NUMBER_BYTES: u32 = 64;

#[doc(hidden)]
impl Plan {
    /// The version of its stored form. What a peer needs for it has names of its own.
    pub fn version(&self) -> u32 {
        if self.needs_threshold() {
            3
        } else if self.suits_first_release() {
            1
        } else {
            2
        }
    }

    /// The stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let site = self.site();
        let version = self.version();
        let mut bytes = Vec::new();
        if version > 1 {
            put(&mut bytes, &[VERSIONED, version, site.asking, self.sealed.into()]);
        }
        if version > 2 {
            put(&mut bytes, &[site.collude(), site.spare()]);
        }
        put(&mut bytes, &[site.messages, site.users, site.databases]);
        for number in [self.memory.0.numer(), self.memory.0.denom()] {
            let digits = number.magnitude().to_bytes_le();
            put(&mut bytes, &[digits.len() as u32]);
            bytes.extend(digits);
        }
        for Part { point, segment } in &self.parts {
            put(&mut bytes, &[point.code as u32]);
            put_array(&mut bytes, point.layout.array(), version);
            put(&mut bytes, &[segment.packet_bytes()]);
            bytes.extend(segment.length().to_le_bytes());
        }
        bytes
    }

    /// Reads the stored form of any version.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let version = read_version(&mut reader)?;
        let (site, sealed) = read_site(&mut reader, version)?;
        let above = read_number(&mut reader)?;
        let memory = ratio(above, read_number(&mut reader).filter(|below| !below.is_zero())?);

        let mut parts: Vec<Part> = Vec::new();
        while !reader.0.is_empty() && parts.len() <= 2 {
            let code = Code::from_stored(reader.u32()?)?;
            // Any other code would need a sealed request's demand.
            if code.has_selectors() && code.uses_tickets() != sealed {
                return None;
            }
            let point = Point::new(site, code, read_array(&mut reader, version)?).ok()?;
            let packet_bytes = reader.u32()?;
            let length = reader.u64()?;
            let offset = parts.iter().map(|part| part.segment.length()).sum();
            parts.push(Part::new(point, offset, length, packet_bytes)?);
        }
        let valid = match &parts[..] {
            [only] => only.point.memory().0 <= memory && memory <= whole(site.messages),
            [low, high] => low.point.memory().0 < memory && memory < high.point.memory().0,
            _ => false,
        };
        valid.then_some(Self { memory: Fraction(memory), parts, sealed })
    }
}

fn put(bytes: &mut Vec<u8>, numbers: &[u32]) {
    bytes.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
}

fn put_array(bytes: &mut Vec<u8>, array: &Array, version: u32) {
    match *array.family() {
        Family::Subsets(Subsets { points, block_points, .. }) if version == 1 => {
            put(bytes, &[points, block_points]);
        }
        Family::Subsets(Subsets { points, block_points, member_points }) => {
            put(bytes, &[SUBSETS, points, block_points, member_points]);
        }
        Family::Grid(Grid { values, axes }) => put(bytes, &[GRID, values, axes]),
        Family::Listed(ref listed) => {
            put(bytes, &[LISTED, array.members(), array.blocks()]);
            put(bytes, listed.cells());
        }
    }
}

/// Leaves `reader` as it is for version 1, which has no number.
fn read_version(reader: &mut Reader<'_>) -> Option<u32> {
    if Reader(reader.0).u32()? != VERSIONED {
        return Some(1);
    }
    reader.u32()?;
    reader.u32().filter(|version| (2..=3).contains(version))
}

/// The site, and whether the plan is sealed.
fn read_site(reader: &mut Reader<'_>, version: u32) -> Option<(Site, bool)> {
    let asking = if version > 1 { Some(reader.u32()?) } else { None };
    let sealed = version > 1 && reader.u32()? == 1;
    let [collude, spare] = if version > 2 { [reader.u32()?, reader.u32()?] } else { [1, 0] };
    let [messages, users, databases] = [reader.u32()?, reader.u32()?, reader.u32()?];
    if databases < 2 && !sealed {
        return None;
    }
    let site = Site::allowing_one_database(messages, users, databases).ok()?;
    let site = site.with_asking(asking.unwrap_or(users)).ok()?;
    Some((site.with_threshold(collude, spare).ok()?, sealed))
}

fn read_array(reader: &mut Reader<'_>, version: u32) -> Option<Array> {
    if version == 1 {
        return Array::plain(reader.u32()?, reader.u32()?).ok();
    }
    let family = match reader.u32()? {
        SUBSETS => Family::Subsets(Subsets {
            points: reader.u32()?,
            block_points: reader.u32()?,
            member_points: reader.u32()?,
        }),
        GRID => Family::Grid(Grid { values: reader.u32()?, axes: reader.u32()? }),
        LISTED => {
            let members = reader.u32()?;
            let blocks = reader.u32()?;
            let cells: Option<Vec<u32>> =
                (0..members.checked_mul(blocks)?).map(|_| reader.u32()).collect();
            Family::Listed(Listed::from_cells(members, &cells?).ok()?.into())
        }
        _ => return None,
    };
    Array::new(family).ok()
}

fn read_number(reader: &mut Reader<'_>) -> Option<BigUint> {
    let length = reader.u32().filter(|&length| length <= NUMBER_BYTES)?;
    reader.take(length.into()).map(BigUint::from_bytes_le)
}
