//! All that one database sees, less the values of its selectors, which are random.

use std::fmt::Debug;

use mupir_wire::pb::{self, query::Rows};

use crate::support::spy::State;

/// Shorter selectors could be alike by chance, so they are not compared.
const LEAST_BITS: usize = 64;
/// One draw that serves two demands gives selectors that differ in this many columns.
const MOST_DIFFERENCES: usize = 2;
/// A key starts with its root.
const ROOT_BYTES: usize = 16;

pub(crate) struct View {
    connections: usize,
    /// The number of each call's connection, and the call's name.
    calls: Vec<(usize, String)>,
    /// Each call's name and headers.
    headers: Vec<String>,
    pub(crate) prefetches: Vec<pb::PrefetchRequest>,
    /// With zeros for their selectors, so that they keep their sizes.
    pub(crate) answers: Vec<pb::AnswerRequest>,
    pub(crate) relations: Vec<Relation>,
}

/// Two requests whose selectors are equal, or nearly so. Requests are numbered through all queries.
#[derive(Debug, PartialEq)]
pub(crate) struct Relation {
    pub(crate) requests: [usize; 2],
    pub(crate) differences: usize,
}

impl View {
    pub(crate) fn of(state: &State) -> Self {
        let mut callers = Vec::new();
        let mut calls = Vec::new();
        for (caller, name) in state.callers.iter().zip(state.call_names()) {
            if !callers.contains(caller) {
                callers.push(*caller);
            }
            let connection = callers.iter().position(|other| other == caller).unwrap();
            calls.push((connection, name.to_owned()));
        }
        Self {
            connections: state.connections,
            calls,
            headers: state.calls.clone(),
            prefetches: state.prefetches.clone(),
            answers: state.without_selectors(),
            relations: relations(&selectors(state)),
        }
    }

    /// Fails with the first thing by which a database could tell the two apart.
    pub(crate) fn compare(&self, other: &Self) -> Result<(), String> {
        compare("calls", &self.calls, &other.calls)?;
        compare("connections", &self.connections, &other.connections)?;
        compare("headers", &self.headers, &other.headers)?;
        compare("prefetches", &self.prefetches, &other.prefetches)?;
        compare("queries", &self.answers, &other.answers)?;
        compare("relations between selectors", &self.relations, &other.relations)
    }
}

pub(crate) fn compare<T: PartialEq + Debug>(what: &str, one: &T, other: &T) -> Result<(), String> {
    if one == other {
        return Ok(());
    }
    Err(format!("the {what} differ:\n    {one:?}\n    {other:?}"))
}

/// The selectors of one request.
pub(crate) struct Selectors {
    pub(crate) columns: Vec<u32>,
    bits: usize,
}

/// The selectors of each request, query after query.
pub(crate) fn selectors(state: &State) -> Vec<Selectors> {
    let queries = state.answers.iter().flat_map(|call| call.query.iter().chain(&call.next));
    queries.flat_map(unpack).collect()
}

/// It follows `database.proto`, and uses none of the code that it checks.
fn unpack(query: &pb::Query) -> Vec<Selectors> {
    let requests = (query.users + query.requests.iter().sum::<u32>()) as usize;
    if !query.keys.is_empty() {
        return roots(query, requests);
    }
    let &pb::Layout { slots, field_bits, .. } =
        query.segment.as_ref().unwrap().layout.as_ref().unwrap();
    let width = if field_bits > 0 { slots } else { u32::BITS - slots.leading_zeros() } as usize;
    let columns = column_count(query);
    assert_eq!(query.selectors.len(), (requests * columns * width).div_ceil(8));

    let bit = |at: usize| u32::from(query.selectors[at / 8] >> (at % 8) & 1);
    let value = |index: usize| (0..width).map(|place| bit(index * width + place) << place).sum();
    let of_request = |request: usize| Selectors {
        columns: (request * columns..(request + 1) * columns).map(value).collect(),
        bits: columns * width,
    };
    (0..requests).map(of_request).collect()
}

/// The root of each key stands for its selectors, since one draw that serves two demands gives one root.
fn roots(query: &pb::Query, requests: usize) -> Vec<Selectors> {
    let keys = requests * query.lanes.as_ref().map_or(1, |lanes| lanes.end - lanes.start) as usize;
    assert!(query.selectors.is_empty() && query.keys.len().is_multiple_of(keys));
    let root = |key: &[u8]| Selectors {
        columns: key[..ROOT_BYTES].iter().map(|&byte| byte.into()).collect(),
        bits: 8 * ROOT_BYTES,
    };
    query.keys.chunks(query.keys.len() / keys).map(root).collect()
}

fn column_count(query: &pb::Query) -> usize {
    let messages = match query.rows.as_ref().unwrap() {
        Rows::Together(range) | Rows::Apart(range) => range.end - range.start,
        Rows::Listed(list) => list.messages.len() as u32,
    };
    let is_named = |message: &u32| {
        let lanes = query.lanes.as_ref();
        lanes.is_none_or(|lanes| (lanes.start..lanes.end).contains(&(message % lanes.width)))
    };
    (0..messages).filter(is_named).count()
}

fn relations(requests: &[Selectors]) -> Vec<Relation> {
    let mut relations = Vec::new();
    for (first, one) in requests.iter().enumerate() {
        for (second, other) in requests.iter().enumerate().skip(first + 1) {
            let is_comparable = one.bits >= LEAST_BITS && one.columns.len() == other.columns.len();
            let differences =
                one.columns.iter().zip(&other.columns).filter(|(a, b)| a != b).count();
            if is_comparable && differences <= MOST_DIFFERENCES {
                relations.push(Relation { requests: [first, second], differences });
            }
        }
    }
    relations
}
