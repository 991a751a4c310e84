//! The scheme as the papers write it: list the array, build the GF(2) matrix, multiply it out.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use mupir_core::Queries;
use mupir_core::internal::{Array, Family, Grid, Layout, Query, Rows, Segment, Subsets};

/// For each sum, its (member, block) pairs.
pub(crate) type Sums = Vec<Vec<(u32, usize)>>;

fn subsets(n: u32, size: u32) -> Vec<Vec<u32>> {
    let all = (0..1u32 << n).map(|mask| (0..n).filter(|u| mask >> u & 1 == 1).collect::<Vec<_>>());
    let mut subsets: Vec<_> = all.filter(|subset| subset.len() == size as usize).collect();
    subsets.sort();
    subsets
}

fn subset_sums(Subsets { points, block_points, member_points }: Subsets) -> Sums {
    let members = subsets(points, member_points);
    let blocks = subsets(points, block_points);
    let pairs = |sum: Vec<u32>| {
        let inside =
            (0..).zip(&members).filter(|(_, member)| member.iter().all(|p| sum.contains(p)));
        let pair = |(index, member): (u32, &Vec<u32>)| {
            let rest: Vec<_> = sum.iter().copied().filter(|p| !member.contains(p)).collect();
            (index, blocks.iter().position(|block| *block == rest).unwrap())
        };
        inside.map(pair).collect()
    };
    subsets(points, block_points + member_points).into_iter().map(pairs).collect()
}

fn grid_sums(Grid { values, axes }: Grid) -> Sums {
    let mut words = vec![vec![]];
    for _ in 0..axes {
        let longer =
            |word: &Vec<u32>| Vec::from_iter((0..values).map(|v| [&word[..], &[v]].concat()));
        words = words.iter().flat_map(longer).collect();
    }
    let (blocks, sums): (Vec<_>, Vec<_>) =
        words.into_iter().partition(|word| word.iter().sum::<u32>() % values == 0);
    let pairs = |word: Vec<u32>| {
        let pair = |axis: usize| {
            let agrees =
                |block: &Vec<u32>| (0..word.len()).all(|i| i == axis || block[i] == word[i]);
            (word[axis] * axes + axis as u32, blocks.iter().position(agrees).unwrap())
        };
        let mut pairs: Vec<_> = (0..word.len()).map(pair).collect();
        pairs.sort();
        pairs
    };
    sums.into_iter().map(pairs).collect()
}

fn listed_sums(cells: &[u32], members: usize) -> Sums {
    let pairs = |sum: u32| {
        let places = (0..cells.len()).filter(|&i| cells[i] == sum);
        let mut pairs: Vec<_> = places.map(|i| ((i % members) as u32, i / members)).collect();
        pairs.sort();
        pairs
    };
    (1..=*cells.iter().max().unwrap()).map(pairs).collect()
}

pub(crate) fn sums(array: &Array) -> Sums {
    match *array.family() {
        Family::Subsets(subsets) => subset_sums(subsets),
        Family::Grid(grid) => grid_sums(grid),
        Family::Listed(ref listed) => listed_sums(listed.cells(), array.members() as usize),
    }
}

/// The packets of a stripe that `user` caches: those of the blocks that no sum brings it.
pub(crate) fn cached(layout: &Layout, user: u32) -> Vec<usize> {
    let slots = layout.slots() as usize;
    let member = user % layout.array().members();
    let brought = sums(layout.array()).concat();
    let blocks = 0..layout.array().blocks() as usize;
    let mine = blocks.filter(|&block| !brought.contains(&(member, block)));
    mine.flat_map(|block| block * slots..(block + 1) * slots).collect()
}

/// For each answer packet, the (message, packet) columns where its row of the matrix has a one.
pub(crate) fn matrix(query: &Query) -> Vec<Vec<(usize, usize)>> {
    let shape = query.shape();
    let layout = shape.segment().layout();
    let slots = layout.slots() as usize;
    let blocks = layout.array().blocks() as usize;
    let rows: Vec<Vec<u32>> = match shape.rows().clone() {
        Rows::Together(messages, lanes) => {
            let lane_of = |k: u32| (k - messages.start) % lanes.width();
            let row = |lane: u32| messages.clone().filter(|&k| lane_of(k) == lane).collect();
            lanes.range().map(row).collect()
        }
        Rows::Apart(messages) => messages.map(|k| vec![k]).collect(),
        Rows::Listed(rows) => rows,
    };
    let columns: usize = rows.iter().map(Vec::len).sum();
    let field_bits = layout.field().map(|field| field.bits() as usize);
    let width = field_bits.unwrap_or((0..).find(|bits| 1 << bits > slots).unwrap());
    let symbols = field_bits.map_or(1, |bits| slots / bits);
    let bits = selector_bits(query, &rows);
    let bit = |i: usize| usize::from(bits[i]);
    let selector = |request: usize, column: usize, symbol: usize| -> usize {
        (0..width)
            .map(|b| bit(((request * columns + column) * symbols + symbol) * width + b) << b)
            .sum()
    };
    // The slots that go into one coordinate of the answer.
    let picked = |request: usize, column: usize, coordinate: usize| -> Vec<usize> {
        let Some(bits) = field_bits else {
            return Vec::from_iter(selector(request, column, 0).checked_sub(1));
        };
        let is_added = |slot: &usize| {
            times_power_of_x(selector(request, column, slot / bits), slot % bits, bits)
                >> coordinate
                & 1
                == 1
        };
        (0..slots).filter(is_added).collect()
    };
    let counts = shape.roster().counts();
    let groups = 0..*counts.iter().max().unwrap();
    let askers =
        |group: u32| (0..).zip(counts).filter(move |m| *m.1 > group).map(move |m| (group, m.0));
    let requests: Vec<(u32, u32)> = groups.clone().flat_map(askers).collect();

    let sums = sums(layout.array());
    let mut matrix = Vec::new();
    for group in groups {
        for (index, pairs) in sums.iter().enumerate() {
            let request =
                |&(member, block)| Some((requests.binary_search(&(group, member)).ok()?, block));
            let asked: Vec<(usize, usize)> = pairs.iter().filter_map(request).collect();
            if asked.is_empty() && !shape.every_sum() {
                continue;
            }
            let mut first_column = 0;
            for row in &rows {
                for coordinate in 0..field_bits.unwrap_or(1) {
                    let mut ones = Vec::new();
                    for (column, &message) in (first_column..).zip(row) {
                        for &(request, block) in &asked {
                            let picked = picked(request, column, coordinate).into_iter();
                            ones.extend(
                                picked.map(|slot| (message as usize, block * slots + slot)),
                            );
                        }
                        ones.extend(
                            layout.extras().then_some((message as usize, blocks * slots + index)),
                        );
                    }
                    ones.sort();
                    matrix.push(ones);
                }
                first_column += row.len();
            }
        }
    }
    matrix
}

/// In GF(2^`bits`), where x^`bits` is x + 1.
fn times_power_of_x(element: usize, power: usize, bits: usize) -> usize {
    (0..power).fold(element, |element, _| {
        if element >> (bits - 1) == 1 { (element << 1) ^ (1 << bits) ^ 0b11 } else { element << 1 }
    })
}

/// A message's segment as `[stripe][packet]`, padded with zeros.
pub(crate) fn cut(message: &[u8], segment: &Segment) -> Vec<Vec<Vec<u8>>> {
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
    let segment = query.shape().segment();
    let messages: Vec<_> = library.iter().map(|message| cut(message, segment)).collect();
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

/// The bits of a query's selectors, as they were sent or as its keys give them.
fn selector_bits(query: &Query, rows: &[Vec<u32>]) -> Vec<bool> {
    let bytes = query.selectors();
    if query.shape().queries() == Queries::Bits {
        return (0..8 * bytes.len()).map(|i| bytes[i / 8] >> (i % 8) & 1 == 1).collect();
    }
    let keys = query.shape().roster().requests() as usize * rows.len();
    let mut bits = Vec::new();
    for (key, row) in bytes.chunks(bytes.len() / keys).zip(rows.iter().cycle()) {
        bits.extend(&expand(key)[..row.len()]);
    }
    bits
}

/// All selectors of a key, node by node.
pub(crate) fn expand(key: &[u8]) -> Vec<bool> {
    let number = |bytes: &[u8]| u128::from_le_bytes(bytes[..16].try_into().unwrap());
    let hash = |name: &[u8; 16], node: u128| {
        let mut block = (node & !1).to_le_bytes().into();
        Aes128::new(name.into()).encrypt_block(&mut block);
        number(&block) ^ (node & !1)
    };
    let (levels, last_fix) = key[16..].split_at(key.len() - 32);
    let mut nodes = vec![number(key)];
    for level in levels.chunks(17) {
        let mut children = Vec::new();
        for node in nodes {
            for (side, name) in [b"mupir keys: left", b"mupir keys:right"].into_iter().enumerate() {
                let fix = number(level) | u128::from(level[16] >> side & 1);
                children.push(hash(name, node) ^ if node & 1 == 1 { fix } else { 0 });
            }
        }
        nodes = children;
    }
    let mut bits = Vec::new();
    for node in nodes {
        let leaf =
            hash(b"mupir keys: leaf", node) ^ if node & 1 == 1 { number(last_fix) } else { 0 };
        bits.extend((0..128).map(|bit| leaf >> bit & 1 == 1));
    }
    bits
}
