//! The scheme as the paper writes it: list the subsets, build the GF(2) matrix, multiply it out.

use mupir_core::internal::{Layout, Query, Rows, Segment};

fn subsets(n: u32, size: u32) -> Vec<Vec<u32>> {
    let all = (0..1u32 << n).map(|mask| (0..n).filter(|u| mask >> u & 1 == 1).collect::<Vec<_>>());
    let mut subsets: Vec<_> = all.filter(|subset| subset.len() == size as usize).collect();
    subsets.sort();
    subsets
}

/// The packets of a stripe that `user` caches.
pub(crate) fn cached(layout: Layout, user: u32) -> Vec<usize> {
    let slots = layout.slots() as usize;
    let blocks = subsets(layout.group(), layout.copies()).into_iter().enumerate();
    let mine = blocks.filter(|(_, subset)| subset.contains(&(user % layout.group())));
    mine.flat_map(|(block, _)| block * slots..(block + 1) * slots).collect()
}

/// For each answer packet, the (message, packet) columns where its row of the matrix has a one.
pub(crate) fn matrix(query: &Query) -> Vec<Vec<(usize, usize)>> {
    let layout = query.segment().layout();
    let (group, slots) = (layout.group(), layout.slots() as usize);
    let rows: Vec<Vec<u32>> = match query.rows().clone() {
        Rows::Together(messages) => vec![messages.collect()],
        Rows::Apart(messages) => messages.map(|k| vec![k]).collect(),
        Rows::Listed(rows) => rows,
    };
    let columns: usize = rows.iter().map(Vec::len).sum();
    let width = (0..).find(|bits| 1 << bits > slots).unwrap();
    let bit = |i: usize| (query.selectors()[i / 8] >> (i % 8) & 1) as usize;
    let selector = |user: u32, column: usize| -> usize {
        (0..width).map(|b| bit((user as usize * columns + column) * width + b) << b).sum()
    };
    let blocks = subsets(group, layout.copies());
    let mut matrix = Vec::new();
    for first in (0..query.users()).step_by(group as usize) {
        for (index, subset) in subsets(group, layout.copies() + 1).iter().enumerate() {
            let present: Vec<_> = subset.iter().filter(|&u| first + u < query.users()).collect();
            if present.is_empty() && !layout.extras() {
                continue;
            }
            let mut column = 0;
            for row in &rows {
                let mut ones = Vec::new();
                for &message in row {
                    for &u in &present {
                        let rest: Vec<_> = subset.iter().copied().filter(|v| v != u).collect();
                        let block = blocks.iter().position(|block| *block == rest).unwrap();
                        if let Some(slot) = selector(first + u, column).checked_sub(1) {
                            ones.push((message as usize, block * slots + slot));
                        }
                    }
                    if layout.extras() {
                        ones.push((message as usize, blocks.len() * slots + index));
                    }
                    column += 1;
                }
                ones.sort();
                matrix.push(ones);
            }
        }
    }
    matrix
}

/// A message's segment as `[stripe][packet]`, padded with zeros.
pub(crate) fn cut(message: &[u8], segment: Segment) -> Vec<Vec<Vec<u8>>> {
    let packets = segment.layout().packets() as usize;
    let bytes = &message[segment.offset() as usize..][..segment.length() as usize];
    let cut_stripe = |stripe: &[u8]| {
        let mut padded = stripe.to_vec();
        padded.resize(stripe.len().next_multiple_of(packets), 0);
        padded.chunks(padded.len() / packets).map(<[u8]>::to_vec).collect()
    };
    bytes.chunks(packets * segment.packet_bytes() as usize).map(cut_stripe).collect()
}

/// The answer for each stripe.
pub(crate) fn answer(query: &Query, library: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let messages: Vec<_> = library.iter().map(|message| cut(message, query.segment())).collect();
    let matrix = matrix(query);
    let stripe = |s: usize| {
        let byte = |ones: &[(usize, usize)], i: usize| {
            ones.iter().fold(0, |sum, &(k, packet)| sum ^ messages[k][s][packet][i])
        };
        let size = messages[0][s][0].len();
        matrix.iter().flat_map(|ones| (0..size).map(move |i| byte(ones, i))).collect()
    };
    (0..messages[0].len()).map(stripe).collect()
}
