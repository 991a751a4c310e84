//! Checked conversions between the generated types and the core's.

use std::ops::Range;

use mupir_core::internal::{
    Array, ClassId, ClassSize, Equation, Family, Field, Grid, Lanes, Layout, Listed, Query,
    QueryError, Recipe, Roster, RowRun, Rows, Segment, Shape, Shard, Subsets, Term,
};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Queries};
use tonic::Status;

use crate::pb;

/// The status for a request that will not be run.
pub fn refusal(error: QueryError) -> Status {
    match error {
        QueryError::Malformed(_) | QueryError::Array(_) => {
            Status::invalid_argument(error.to_string())
        }
        QueryError::TooLarge(_) => Status::out_of_range(error.to_string()),
    }
}

/// The refusal for a caller of an earlier release.
pub fn too_old_for_index() -> Status {
    Status::failed_precondition(
        "its library is indexed, and this mupir is too old for that; upgrade mupir",
    )
}

/// The status for a request that was made for a library that is gone.
pub fn stale(current: LibraryId) -> Status {
    Status::failed_precondition(format!("the library has changed, and is now {current:.12}"))
}

impl From<pb::round_event::Event> for pb::RoundEvent {
    fn from(event: pb::round_event::Event) -> Self {
        Self { event: Some(event) }
    }
}

impl From<ClassSize> for pb::Class {
    fn from(ClassSize { messages, message_bytes }: ClassSize) -> Self {
        Self { messages, message_bytes }
    }
}

impl From<pb::Class> for ClassSize {
    fn from(pb::Class { messages, message_bytes }: pb::Class) -> Self {
        Self { messages, message_bytes }
    }
}

impl From<Shard> for pb::Shard {
    fn from(shard: Shard) -> Self {
        Self { index: shard.index(), count: shard.count() }
    }
}

impl From<&Layout> for pb::Layout {
    fn from(layout: &Layout) -> Self {
        let field_bits = layout.field().map_or(0, Field::bits);
        let bare =
            Self { slots: layout.slots(), extras: layout.extras(), field_bits, ..Self::default() };
        let array = match *layout.array().family() {
            Family::Subsets(Subsets { points, block_points, member_points: 1 }) => {
                return Self { group: points, copies: block_points, ..bare };
            }
            Family::Subsets(Subsets { points, block_points, member_points }) => {
                pb::layout::Array::Subsets(pb::Subsets { points, block_points, member_points })
            }
            Family::Grid(Grid { values, axes }) => {
                pb::layout::Array::Grid(pb::Grid { values, axes })
            }
            Family::Listed(ref listed) => pb::layout::Array::Table(pb::Table {
                members: layout.array().members(),
                cells: listed.cells().to_vec(),
            }),
        };
        Self { array: Some(array), ..bare }
    }
}

impl TryFrom<pb::Layout> for Layout {
    type Error = QueryError;

    fn try_from(layout: pb::Layout) -> Result<Self, QueryError> {
        let family = match layout.array {
            None => Family::Subsets(Subsets::plain(layout.group, layout.copies)),
            Some(pb::layout::Array::Subsets(pb::Subsets {
                points,
                block_points,
                member_points,
            })) => Family::Subsets(Subsets { points, block_points, member_points }),
            Some(pb::layout::Array::Grid(pb::Grid { values, axes })) => {
                Family::Grid(Grid { values, axes })
            }
            Some(pb::layout::Array::Table(table)) => {
                Family::Listed(Listed::from_cells(table.members, &table.cells)?.into())
            }
        };
        let plain = Self::new(Array::new(family)?, layout.slots, layout.extras)?;
        match layout.field_bits {
            0 => Ok(plain),
            bits => plain
                .over(Field::new(bits).ok_or(QueryError::Malformed("field_bits is at most 4"))?),
        }
    }
}

impl From<&Segment> for pb::Segment {
    fn from(segment: &Segment) -> Self {
        Self {
            layout: Some(segment.layout().into()),
            offset: segment.offset(),
            length: segment.length(),
            packet_bytes: segment.packet_bytes(),
        }
    }
}

impl TryFrom<pb::Segment> for Segment {
    type Error = QueryError;

    fn try_from(segment: pb::Segment) -> Result<Self, QueryError> {
        let layout = segment.layout.ok_or(QueryError::Malformed("a segment needs a layout"))?;
        Self::new(layout.try_into()?, segment.offset, segment.length, segment.packet_bytes)
    }
}

impl pb::AnswerRequest {
    /// The call for the first of `queries`, and for the second if that is for the same class.
    /// Retrievals and the audit both encode here all that a database is sent.
    pub fn first(queries: &[(ClassId, Query)]) -> Option<Self> {
        let (class, first) = queries.first()?;
        let next = queries.get(1).filter(|(other, _)| other == class);
        Some(Self {
            library_id: class.library.0.to_vec().into(),
            class: class.index,
            query: Some(first.into()),
            next: next.map(|(_, query)| query.into()),
            // Our connections never reconnect, so the server is the one that was checked.
            server_id: Default::default(),
            shard: None,
        })
    }

    /// How many queries it has.
    pub fn count(&self) -> usize {
        self.query.iter().chain(&self.next).count()
    }
}

impl pb::Lanes {
    /// The one lane of width 1 is left out, so that every release understands it.
    pub fn new(lanes: Lanes) -> Option<Self> {
        let Range { start, end } = lanes.range();
        (lanes != Lanes::ONE).then_some(Self { width: lanes.width(), start, end })
    }

    /// Checks what [`Self::new`] gave.
    pub fn read(lanes: Option<Self>) -> Result<Lanes, QueryError> {
        let Some(Self { width, start, end }) = lanes else { return Ok(Lanes::ONE) };
        Lanes::new(width, start..end)
            .ok_or(QueryError::Malformed("lanes need start < end <= width"))
    }
}

impl pb::Query {
    /// How many requests it has, in either form.
    pub fn request_count(&self) -> u64 {
        self.requests.iter().chain([&self.users]).copied().map(u64::from).sum()
    }
}

impl From<&Query> for pb::Query {
    fn from(query: &Query) -> Self {
        let range = |range: &Range<u32>| pb::MessageRange { start: range.start, end: range.end };
        let shape = query.shape();
        let rows = match shape.rows() {
            Rows::Together(messages, _) => pb::query::Rows::Together(range(messages)),
            Rows::Apart(messages) => pb::query::Rows::Apart(range(messages)),
            Rows::Listed(rows) => pb::query::Rows::Listed(pb::RowList {
                lengths: rows.iter().map(|row| row.len() as u32).collect(),
                messages: rows.concat(),
            }),
        };
        let mut bare = Self {
            segment: Some(shape.segment().into()),
            rows: Some(rows),
            lanes: match shape.rows() {
                Rows::Together(_, lanes) => pb::Lanes::new(*lanes),
                _ => None,
            },
            ..Self::default()
        };
        if shape.queries() == Queries::Keys {
            bare.keys = query.selectors().clone();
        } else {
            bare.selectors = query.selectors().clone();
        }
        let roster = shape.roster();
        let every_sum = shape.every_sum();
        match roster.is_of_users() && every_sum == shape.segment().layout().extras() {
            true => Self { users: roster.requests() as u32, ..bare },
            false => Self { requests: roster.counts().to_vec(), every_sum, ..bare },
        }
    }
}

impl TryFrom<pb::Query> for Query {
    type Error = QueryError;

    fn try_from(query: pb::Query) -> Result<Self, QueryError> {
        let rows = match query.rows.ok_or(QueryError::Malformed("a query needs rows"))? {
            pb::query::Rows::Together(range) => {
                Rows::Together(range.start..range.end, pb::Lanes::read(query.lanes)?)
            }
            pb::query::Rows::Apart(range) => Rows::Apart(range.start..range.end),
            pb::query::Rows::Listed(list) => {
                within("the number of listed rows", list.lengths.len() as u64, limits::PACKETS)?;
                within("the number of columns", list.messages.len() as u64, 2 * limits::FILES)?;
                let mut rest = &list.messages[..];
                let row = |&length: &u32| rest.split_off(..length as usize).map(<[u32]>::to_vec);
                let rows: Option<Vec<Vec<u32>>> = list.lengths.iter().map(row).collect();
                let uneven = QueryError::Malformed("the row lengths must add up to the messages");
                Rows::Listed(rows.filter(|_| rest.is_empty()).ok_or(uneven)?)
            }
        };
        let segment = query.segment.ok_or(QueryError::Malformed("a query needs a segment"))?;
        let segment = Segment::try_from(segment)?;
        let layout = segment.layout();
        let (roster, every_sum) = match (query.users, query.requests) {
            (0, counts) => (Roster::new(counts), query.every_sum),
            (users, counts) if counts.is_empty() => {
                (Roster::of_users(layout.array(), users), layout.extras())
            }
            _ => return Err(QueryError::Malformed("a query has users or requests, not both")),
        };
        let shape = Shape::new(segment, roster, rows, every_sum)?;
        if query.keys.is_empty() {
            return Self::new(shape, query.selectors);
        }
        if !query.selectors.is_empty() {
            return Err(QueryError::Malformed("a query has selectors or keys, not both"));
        }
        Self::new(shape.with_keys()?, query.keys)
    }
}

impl From<Recipe> for pb::Recipe {
    fn from(recipe: Recipe) -> Self {
        let sum = |sum: Equation| pb::Sum {
            rows: sum.rows.iter().flat_map(|run| [run.database, run.first, run.count]).collect(),
            terms: sum.terms.iter().flat_map(|term| [term.message, term.slot]).collect(),
        };
        let slots = recipe.slots.into_iter().map(sum).collect();
        Self {
            slots,
            extras: recipe.extras.map(sum),
            selectors: recipe.selectors,
            ..Self::default()
        }
    }
}

impl pb::Recipe {
    /// How to decode the share that it gives, of a segment with `layout`.
    pub fn for_share(self, layout: &Layout) -> Recipe {
        if self.whole { Recipe::plain(layout) } else { self.into() }
    }
}

/// The decoder checks a recipe against its plan.
impl From<pb::Recipe> for Recipe {
    fn from(recipe: pb::Recipe) -> Self {
        let run = |&[database, first, count]: &[u32; 3]| RowRun { database, first, count };
        let sum = |sum: pb::Sum| Equation {
            rows: sum.rows.as_chunks().0.iter().map(run).collect(),
            terms: sum
                .terms
                .as_chunks()
                .0
                .iter()
                .map(|&[message, slot]| Term { message, slot })
                .collect(),
        };
        Self {
            slots: recipe.slots.into_iter().map(sum).collect(),
            extras: recipe.extras.map(sum),
            selectors: recipe.selectors,
        }
    }
}

#[cfg(test)]
mod tests {
    use mupir_core::internal::{Absent, Request, Round, Schedule};
    use mupir_core::{Plan, Scheme, Site};
    use prost::Message;

    use super::*;

    #[test]
    fn neither_debug_output_nor_size_shows_a_demand_or_draw() {
        for scheme in [Scheme::Aligned, Scheme::Compact, Scheme::Product, Scheme::Broadcast] {
            let site = Site::new(4, 3, 3).unwrap();
            let plan = Plan::new(site, scheme, "1".parse().unwrap(), Some(1 << 20)).unwrap();
            let requests = [0, 1].map(|user| Request::single(&plan, user));
            let seen = [0, 1, 3].map(|k| {
                let schedule = Schedule::new(&requests, Absent::Filled).unwrap();
                let round = Round::draw(schedule, &[k, 1]).unwrap();
                let request = pb::AnswerRequest::first(&round.queries(2)).unwrap();
                let join = pb::JoinRequest { message: Some(k), ..Default::default() };
                let want = pb::Want { messages: vec![k], ..Default::default() };
                let segments = round.recipes(0).into_iter().map(Into::into).collect();
                let recipes = pb::Recipes { segments };
                let sizes = [
                    request.encoded_len(),
                    join.encoded_len(),
                    want.encoded_len(),
                    recipes.encoded_len(),
                ];
                format!("{request:?} {join:?} {want:?} {recipes:?} {sizes:?}")
            });
            assert!(seen.iter().all(|text| *text == seen[0]), "{seen:?}");
        }
    }
}
