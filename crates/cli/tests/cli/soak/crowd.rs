//! A steady gateway that many read at once, for long enough to show whether its memory levels off.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::gateway::http::{FAST, Gateway};
use crate::support::{Lab, dbs, noise};

const READERS: u64 = 24;
/// Together they are about three times what a gateway keeps of its recent messages.
const FILES: usize = 400;
const FILE_BYTES: [usize; 8] = [900, 5000, 20_000, 60_000, 60_000, 150_000, 400_000, 1_300_000];
/// The memory is looked at after every so many bytes that are read.
const STEP_BYTES: usize = 32 << 20;
/// How much more it may hold in the second half of a run than in the first.
const MOST_GROWTH_MIB: u64 = 8;

pub(super) fn soak(steps: usize) {
    let lab = Lab::new();
    for file in 0..FILES {
        let mut bytes = noise(&file.to_string(), FILE_BYTES[file % FILE_BYTES.len()]);
        if file % 3 == 0 {
            // Such a file is stored compressed.
            bytes.iter_mut().for_each(|byte| *byte &= 0x1f);
        }
        lab.write(&format!("lib/{file}"), &bytes);
    }
    lab.run("pack lib -o lib.pack --message-size 32KiB --compress").ok();
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} {FAST}", dbs(&databases)));

    let bytes_read = AtomicUsize::new(0);
    // It gives each step that this reader has ended, with the memory then.
    let read = |seed: u64| {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut looks: Vec<(usize, u64)> = Vec::new();
        while bytes_read.load(SeqCst) < steps * STEP_BYTES {
            let file = rng.random_range(0..FILES);
            let bytes = lab.read(&format!("lib/{file}"));
            gateway.get(&format!("/{file}")).assert_is(200, &bytes);
            let before = bytes_read.fetch_add(bytes.len(), SeqCst);
            if before % STEP_BYTES + bytes.len() >= STEP_BYTES {
                looks.push((before, gateway.process.anonymous_bytes().unwrap() >> 20));
            }
        }
        looks
    };
    let mut looks: Vec<(usize, u64)> = thread::scope(|scope| {
        let readers = Vec::from_iter((0..READERS).map(|seed| scope.spawn(move || read(seed))));
        readers.into_iter().flat_map(|reader| reader.join().unwrap()).collect()
    });
    looks.sort_unstable();
    let memory = Vec::from_iter(looks.into_iter().map(|(_, size)| size));
    println!("anonymous MiB of a gateway with {READERS} readers, after each 32 MiB: {memory:?}");
    let (early, late) = memory.split_at(memory.len() / 2);
    assert!(*late.iter().max().unwrap() <= early.iter().max().unwrap() + MOST_GROWTH_MIB);
}
