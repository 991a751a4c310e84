//! What keys cost a database, and what they leave of a reader's upload.

use std::hint::black_box;
use std::thread::sleep;
use std::time::Duration;

use mupir_core::Queries;
use mupir_core::internal::{Expander, Key, KeyPairs, LEAF_SELECTORS};

use crate::crowd::{Database, MESSAGE_BYTES, MESSAGES};
use crate::support::proxy::Proxy;
use crate::support::{dbs, until};
use crate::{figure, race, thread_seconds};

const POSITIONS: u32 = 1 << 22;
const EXPANSIONS: u32 = 200;

/// Milliseconds to expand a whole key into a new list.
pub(crate) fn expand() {
    let mut pair = KeyPairs::default();
    pair.push(POSITIONS, 77, [1 << 100, u128::MAX / 3]);
    let key = Key::parse(&pair.bytes[0], POSITIONS).unwrap();
    let leaves = POSITIONS as usize / LEAF_SELECTORS;
    let all = || {
        for _ in 0..EXPANSIONS {
            let mut selectors = Vec::with_capacity(POSITIONS as usize / 8);
            Expander::new(leaves).append(key, 0..leaves, &mut selectors);
            black_box(selectors);
        }
    };
    let [used] = race(9, [&mut || thread_seconds(all)]);
    let each = 1e3 * used / f64::from(EXPANSIONS);
    figure("CPU milliseconds for a key", each, format!("of {POSITIONS} positions"));
}

/// A database's CPU for a round with keys, over that for one with bits.
pub(crate) fn rounds() {
    let database = Database::of_noise();
    for (users, memory, width, rounds) in
        [(1, "0", 1, 16), (1, "0", 16, 16), (30, "25%", 4, 4), (256, "0", 1, 2)]
    {
        let [keys, bits] = [Queries::Keys, Queries::Bits]
            .map(|queries| [database.reader(users, memory, width, queries)]);
        let cpu = |reader| database.cpu(reader, Duration::ZERO, rounds);
        let [keys, bits] = race(7, [&mut || cpu(&keys), &mut || cpu(&bits)]);
        let case = format!("{users} users, M = {memory}, width {width}");
        figure(&case, keys / bits, format!("{keys:.3} s and {bits:.3} s"));
    }
}

/// All that an idle gateway's steady rounds send, over all that they receive.
pub(crate) fn upload() {
    let database = Database::of_noise();
    let other = database.lab.server("serve lib.pack");
    for rate in ["500kbit", "2Mbit", "8Mbit"] {
        let [keys, bits] = ["keys", "bits"].map(|queries| {
            let proxies = [&database.server[0], &other].map(Proxy::to);
            let _gateway = database.lab.spawn(&format!(
                "gateway --listen 127.0.0.1:0 {} --steady {rate} --queries {queries}",
                dbs(&proxies)
            ));
            let counted = || {
                [0, 1]
                    .map(|direction| proxies.iter().map(|one| one.bytes()[direction]).sum::<u64>())
            };
            // The manifest, with a hash of 32 bytes for each message, comes before the rounds.
            until("the manifest", || (counted()[0] > 32 * u64::from(MESSAGES)).then_some(()));
            sleep(Duration::from_secs(3));
            let before = counted();
            sleep(Duration::from_secs(8));
            let after = counted();
            (after[1] - before[1]) as f64 / (after[0] - before[0]) as f64
        });
        let detail = format!("with bits {bits:.3}; {MESSAGES} messages of {MESSAGE_BYTES} bytes");
        figure(&format!("upload over download at {rate}"), keys, detail);
    }
}
