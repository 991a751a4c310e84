//! Checked conversions between the generated types and the core's.

use std::ops::Range;

use mupir_core::LibraryId;
use mupir_core::internal::{Layout, Query, QueryError, Recipe, RowRun, Rows, Segment, Sum};
use mupir_core::limits::{self, within};
use tonic::Status;

use crate::pb;

/// The status for a request that will not be run.
pub fn refusal(error: QueryError) -> Status {
    match error {
        QueryError::Malformed(_) => Status::invalid_argument(error.to_string()),
        QueryError::TooLarge(_) => Status::out_of_range(error.to_string()),
    }
}

/// Refuses a request that was made for another library.
pub fn same_library(ours: LibraryId, theirs: &[u8]) -> Result<(), Status> {
    if ours.0 == theirs {
        return Ok(());
    }
    Err(Status::failed_precondition(format!("the library has changed, and is now {ours:.12}")))
}

impl From<Segment> for pb::Segment {
    fn from(segment: Segment) -> Self {
        let layout = segment.layout();
        Self {
            layout: Some(pb::Layout {
                group: layout.group(),
                copies: layout.copies(),
                slots: layout.slots(),
                extras: layout.extras(),
            }),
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
        let layout = Layout::new(layout.group, layout.copies, layout.slots, layout.extras)?;
        Self::new(layout, segment.offset, segment.length, segment.packet_bytes)
    }
}

impl pb::AnswerRequest {
    /// All that a database is sent in a round. Retrievals and the audit both encode it here.
    pub fn new(library: LibraryId, queries: &[Query]) -> Self {
        let mut queries = queries.iter().map(pb::Query::from);
        Self { library_id: library.0.to_vec().into(), query: queries.next(), next: queries.next() }
    }
}

impl From<&Query> for pb::Query {
    fn from(query: &Query) -> Self {
        let range = |range: &Range<u32>| pb::MessageRange { start: range.start, end: range.end };
        let rows = match query.rows() {
            Rows::Together(messages) => pb::query::Rows::Together(range(messages)),
            Rows::Apart(messages) => pb::query::Rows::Apart(range(messages)),
            Rows::Listed(rows) => pb::query::Rows::Listed(pb::RowList {
                lengths: rows.iter().map(|row| row.len() as u32).collect(),
                messages: rows.concat(),
            }),
        };
        Self {
            segment: Some(query.segment().into()),
            users: query.users(),
            rows: Some(rows),
            selectors: query.selectors().clone(),
        }
    }
}

impl TryFrom<pb::Query> for Query {
    type Error = QueryError;

    fn try_from(query: pb::Query) -> Result<Self, QueryError> {
        let rows = match query.rows.ok_or(QueryError::Malformed("a query needs rows"))? {
            pb::query::Rows::Together(range) => Rows::Together(range.start..range.end),
            pb::query::Rows::Apart(range) => Rows::Apart(range.start..range.end),
            pb::query::Rows::Listed(list) => {
                within("the number of listed rows", list.lengths.len() as u64, limits::PACKETS)?;
                let mut rest = &list.messages[..];
                let row = |&length: &u32| rest.split_off(..length as usize).map(<[u32]>::to_vec);
                let rows: Option<Vec<Vec<u32>>> = list.lengths.iter().map(row).collect();
                let uneven = QueryError::Malformed("the row lengths must add up to the messages");
                Rows::Listed(rows.filter(|_| rest.is_empty()).ok_or(uneven)?)
            }
        };
        let segment = query.segment.ok_or(QueryError::Malformed("a query needs a segment"))?;
        Self::new(segment.try_into()?, query.users, rows, query.selectors)
    }
}

impl From<Recipe> for pb::Recipe {
    fn from(recipe: Recipe) -> Self {
        let sum = |sum: Sum| pb::Sum {
            rows: sum.rows.iter().flat_map(|run| [run.database, run.first, run.count]).collect(),
            terms: sum.terms.into_iter().flat_map(<[u32; 2]>::from).collect(),
        };
        Self { slots: recipe.slots.into_iter().map(sum).collect(), extras: recipe.extras.map(sum) }
    }
}

/// The decoder checks a recipe against its plan.
impl From<pb::Recipe> for Recipe {
    fn from(recipe: pb::Recipe) -> Self {
        let run = |&[database, first, count]: &[u32; 3]| RowRun { database, first, count };
        let sum = |sum: pb::Sum| Sum {
            rows: sum.rows.as_chunks().0.iter().map(run).collect(),
            terms: sum.terms.as_chunks().0.iter().map(|&[message, slot]| (message, slot)).collect(),
        };
        Self { slots: recipe.slots.into_iter().map(sum).collect(), extras: recipe.extras.map(sum) }
    }
}

#[cfg(test)]
mod tests {
    use mupir_core::internal::Round;
    use mupir_core::{Plan, Scheme, Site};
    use prost::Message;

    use super::*;

    #[test]
    fn neither_debug_output_nor_size_shows_a_demand_or_draw() {
        for scheme in [Scheme::Aligned, Scheme::Compact, Scheme::Product, Scheme::Broadcast] {
            let site = Site::new(4, 3, 3).unwrap();
            let plan = Plan::new(site, scheme, "1".parse().unwrap(), Some(1 << 20)).unwrap();
            let seen = [0, 1, 3].map(|k| {
                let round = Round::draw(&plan, &[Some(k), Some(1), None]).unwrap();
                let request = pb::AnswerRequest::new(LibraryId([0; 32]), &round.queries(2));
                let join = pb::JoinRequest { message: Some(k), ..Default::default() };
                let segments = round.recipes(0).into_iter().map(Into::into).collect();
                let recipes = pb::Recipes { segments };
                let sizes = [request.encoded_len(), join.encoded_len(), recipes.encoded_len()];
                format!("{request:?} {join:?} {recipes:?} {sizes:?}")
            });
            assert!(seen.iter().all(|text| *text == seen[0]), "{seen:?}");
        }
    }
}
