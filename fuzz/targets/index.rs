//! No root, directory or index page gives a file outside the messages, or a question that never ends. The hashes
//! are made to match, as a dishonest publisher would make them.
#![no_main]

use mupir_core::internal::{
    ClassSize, Holding, OnlyHeld, Outline, Page, PageKind, PageWriter, PieceCounts, at_once,
};
use mupir_core::{About, Manifest};

const PAGE_BYTES: usize = 1024;
const MESSAGES: u32 = 100;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Manifest::open([&4_u32.to_le_bytes(), bytes].concat().into());

    // Two index pages, and then a second part of the directory if there is more.
    let mut messages: Vec<Vec<u8>> = bytes.splitn(3, |&byte| byte == 0xff).map(padded).collect();
    let page = |message: usize, bytes: &[u8]| Page {
        message: message as u32,
        hash: blake3::hash(bytes).into(),
    };
    let mut directory = PageWriter::default();
    for (message, (bytes, bound)) in messages.iter().zip(["", "m"]).enumerate() {
        let mut value = Vec::new();
        page(message, bytes).put(&mut value);
        directory.add(&PageKind::Index.key(bound.as_bytes()), &value, PAGE_BYTES);
    }
    messages.push(padded(directory.bytes()));
    let first_part = (messages.len() - 1).min(2);
    let parts = (first_part..messages.len()).rev().map(|message| page(message, &messages[message]));

    let Ok(root) = Manifest::open(outline(parts.collect()).encode().into()) else { return };
    let find = |page: Page| Some(messages.get(page.message as usize)?.clone().into());
    let Ok(manifest) = root.hold(Holding::Index, find) else { return };
    let catalog = manifest.catalog();
    for entry in manifest.entries().map_while(Result::ok) {
        assert!(manifest.root().pieces(&entry).end <= MESSAGES);
        let _ = at_once(catalog.lookup(&entry.name, &OnlyHeld));
        if entry.is_compressed
            && let Ok(frames) = at_once(catalog.frames(&entry, 0..1, &OnlyHeld))
        {
            assert!(frames.stored.end <= entry.stored_length);
        }
    }
    let _ = at_once(catalog.matching("a*", &OnlyHeld));
    let _ = at_once(catalog.children("", "", 50, &OnlyHeld));
    let _ = at_once(catalog.search("a", 10, &OnlyHeld));
});

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut page = bytes.to_vec();
    page.resize(PAGE_BYTES, 0);
    page
}

fn outline(parts: Vec<Page>) -> Outline {
    let mut pieces = PieceCounts::default();
    pieces.add(64);
    Outline {
        size: ClassSize { messages: MESSAGES, message_bytes: PAGE_BYTES as u64 },
        pieces,
        redirects: 0,
        file_bytes: 1,
        stored_bytes: 1,
        dictionary_bytes: 0,
        ordered: 0,
        about: About::default(),
        media_types: vec!["text/plain".into()],
        parts,
    }
}
