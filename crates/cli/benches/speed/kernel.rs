//! One thread's XOR work, with no sockets.

use std::hint::black_box;

use mupir_core::internal::{Decoder, Program, Round, add};
use mupir_core::{Plan, Scheme, Site};

use crate::support::noise;
use crate::{MIB, figure, race, seconds};

fn plan(messages: usize, users: u32, memory: &str, size: usize) -> Plan {
    let site = Site::new(messages as u32, users, 2).unwrap();
    Plan::new(site, Scheme::Compact, memory.parse().unwrap(), Some(size as u64)).unwrap()
}

/// One plain read of the library, over one answer.
pub(crate) fn answer() {
    let bytes = noise("library", 1024 * MIB + 4096);
    // Messages start on a page, as in a packed file.
    let library = &bytes[bytes.as_ptr().align_offset(4096)..][..1024 * MIB];
    let mut read = || {
        let words = black_box(library).as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
        seconds(|| words.fold(0, |sum, word| sum ^ word))
    };
    // The kernel reads several streams at once, which one core can do faster than a single stream.
    let mut fastest_read =
        || seconds(|| add(black_box(&mut [0; 16 << 10]), library.chunks(16 << 10)));
    for (size, users, target) in
        [(1, 1, ">= 1.3"), (16, 1, ">= 1.8"), (1024, 1, ">= 1.9"), (16, 8, ">= 0.6")]
    {
        let plan = plan(library.len() / (size << 10), users, "0", size << 10);
        let mut answer = || {
            let query =
                Round::draw(&plan, &vec![None; users as usize]).unwrap().queries(0).remove(0);
            seconds(|| {
                let (stripes, columns) =
                    (query.segment().stripes(), query.rows().columns() as usize);
                let program = Program::new(query);
                Vec::from_iter(
                    stripes.map(|stripe| program.answer(library, size << 10, stripe, 0..columns)),
                )
            })
        };
        let [read, fastest, answer] = race(9, [&mut read, &mut fastest_read, &mut answer]);
        let detail = format!(
            "read {:.0} ms, answer {:.0} ms; {:.2} against the kernel's read",
            1e3 * read,
            1e3 * answer,
            fastest / answer
        );
        figure(&format!("{size} KiB messages, Ku = {users}"), read / answer, target, detail);
    }
}

/// The byte rate of decoding for 16 users at t = 8, over that for 3 users at t = 1.
pub(crate) fn decode() {
    const MESSAGES: usize = 16;
    const SIZE: usize = 64 * MIB;
    let (answers, cache) = (noise("answers", 32 * MIB), noise("cache", MESSAGES * SIZE / 2 + MIB));
    let decoding = |users: u32, memory: &str, copies: u32, hashed: bool| {
        let plan = plan(MESSAGES, users, memory, SIZE);
        let (part, demands) = (plan.parts()[0], Vec::from_iter((0..users).map(Some)));
        let layout = part.point().layout();
        assert_eq!((plan.parts().len(), layout.group(), layout.copies()), (1, users, copies));
        let recipe = Round::draw(&plan, &demands).unwrap().recipes(0).remove(0);
        let (answers, cache, mut output) =
            ([&answers[..], &answers[16 * MIB..]], &cache, Vec::new());
        move || {
            seconds(|| {
                let decoder = Decoder::new(part, [(0, 0, recipe.clone())]).unwrap().remove(0);
                let mut hasher = blake3::Hasher::new();
                for stripe in part.segment().stripes() {
                    decoder.decode(stripe, &answers, cache, &mut output);
                    hasher.update(if hashed { &output } else { &[] });
                }
                hasher.finalize()
            })
        }
    };
    for (case, hashed) in [("with its hash check", true), ("XOR alone", false)] {
        let [few, many] =
            race(9, [&mut decoding(3, "16/3", 1, hashed), &mut decoding(16, "8", 8, hashed)]);
        let [many_rate, few_rate] = [many, few].map(|time| SIZE as f64 / time / 1e9);
        let detail = format!("{many_rate:.2} GB/s and {few_rate:.2} GB/s");
        figure(&format!("t = 8 over t = 1, {case}"), few / many, ">= 0.25", detail);
    }
}
