//! What the threshold code costs a database, and whoever combines its answers.

use mupir_core::internal::{Round, Work};
use mupir_core::{Plan, Scheme, Site};

use crate::kernel::{full_round, library, run};
use crate::{MIB, figure, race, seconds};

/// Each is N, T and the spare.
const FLEETS: [[u32; 3]; 5] = [[3, 2, 0], [4, 2, 0], [5, 2, 0], [4, 1, 2], [6, 3, 1]];

fn round(
    messages: u32,
    users: u32,
    databases: u32,
    [collude, spare]: [u32; 2],
    scheme: Scheme,
) -> Round {
    let site =
        Site::new(messages, users, databases).unwrap().with_threshold(collude, spare).unwrap();
    let memory = if users == 1 { "0" } else { "25%" };
    full_round(&Plan::new(site, scheme, memory.parse().unwrap(), Some(MIB as u64)).unwrap())
}

/// The last database's time, over m times that of `compact`.
pub(crate) fn answer() {
    let library = library();
    for [databases, collude, spare] in FLEETS {
        for users in [1, 8, 64, 200] {
            let threshold = round(1024, users, databases, [collude, spare], Scheme::Threshold);
            let compact = round(1024, users, databases, [1, 0], Scheme::Compact);
            let time = |round: &Round| {
                round
                    .queries(databases - 1)
                    .iter()
                    .map(|(_, query)| run(query, Work::Least, &library, MIB))
                    .sum()
            };
            let [ours, theirs] = race(3, [&mut || time(&threshold), &mut || time(&compact)]);
            let bits = threshold
                .schedule()
                .batches()
                .iter()
                .find_map(|batch| batch.threshold())
                .unwrap()
                .field()
                .bits();
            let case = format!("N = {databases}, T = {collude}, {spare} spare, {users} users");
            figure(
                &case,
                ours / theirs / f64::from(bits),
                format!("m = {bits}; {ours:.3} s, and compact {theirs:.3} s"),
            );
        }
    }
}

/// Gbit/s of answers that one core checks and folds.
pub(crate) fn fold() {
    for [databases, collude, spare] in FLEETS {
        for users in [1, 200] {
            let round = round(1024, users, databases, [collude, spare], Scheme::Threshold);
            let batch =
                round.schedule().batches().iter().max_by_key(|batch| batch.answer_bytes()).unwrap();
            let code = batch.threshold().unwrap();
            // The time does not depend on the bytes, as long as they agree.
            let answer = vec![0; batch.shapes()[0].answer_bytes() as usize];
            let mut combine = || {
                seconds(|| {
                    for stripe in batch.segment().stripes() {
                        let length =
                            batch.shapes()[0].answer_packets() as usize * stripe.packet_bytes;
                        code.combine(
                            &vec![Some(&answer[..length]); databases as usize],
                            stripe.packet_bytes,
                        )
                        .unwrap();
                    }
                })
            };
            let [time] = race(9, [&mut combine]);
            let detail = format!("packets of {} bytes", batch.segment().packet_bytes());
            figure(
                &format!("N = {databases}, T = {collude}, {spare} spare, {users} users"),
                8.0 * batch.answer_bytes() as f64 / time / 1e9,
                detail,
            );
        }
    }
}
