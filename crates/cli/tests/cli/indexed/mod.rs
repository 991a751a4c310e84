//! Indexed libraries, through the real binary.

mod archives;
mod packing;
mod reading;
mod samples;
mod store;
mod updates;

use std::fs;

use crate::support::{Lab, noise};

/// So many long names give an index of over 1 MiB, which steady clients do not hold.
pub(crate) const MANY: usize = 5000;
/// Rounds of 16 lanes for [`large`], with a timeout that no busy machine reaches.
pub(crate) const STEADY: &str = "--steady 5.4Mbit --window 50ms --timeout 60s";

/// `files` in `lib`, packed with an index as `lib.pack`.
pub(crate) fn small(files: &[(&str, &[u8])]) -> Lab {
    let lab = Lab::new();
    files.iter().for_each(|(name, bytes)| lab.write(&format!("lib/{name}"), bytes));
    lab.run("pack lib -o lib.pack --index --message-size 1KiB").ok();
    lab
}

/// A library of which a steady client holds only the directory. With `padding` of over 32 MiB, that goes for
/// the hashes too.
pub(crate) fn large(padding: usize) -> Lab {
    let lab = Lab::new();
    fs::create_dir_all(lab.path("lib/many")).unwrap();
    for number in 0..MANY {
        fs::write(lab.path(&format!("lib/{}", name(number))), contents(number)).unwrap();
    }
    lab.write("lib/page.html", b"<title>Hit the Road Jack</title>");
    lab.write("lib/style.css", b"p { margin: 0 }");
    lab.write("lib/zeros-and-noise", &noise("padding", padding));
    lab.run("pack lib -o lib.pack --index --message-size 1KiB").ok();
    lab
}

/// They are in the order of their numbers.
pub(crate) fn name(number: usize) -> String {
    let letters =
        noise(&number.to_string(), 200).into_iter().map(|byte| char::from(b'a' + byte % 26));
    format!("many/{number:04}{}", String::from_iter(letters))
}

pub(crate) fn contents(number: usize) -> Vec<u8> {
    noise(&format!("contents {number}"), 300)
}

/// Lines that compress to about a third.
pub(crate) fn text(bytes: usize) -> Vec<u8> {
    noise("text", bytes).into_iter().map(|byte| b"abcde \n"[usize::from(byte) % 7]).collect()
}
