//! An index of real names.

use std::fs::{self, File};

use mupir_pack::{Collection, Indexing, Item, ItemKind, PackError, Put, pack_index};

/// With `LIST NEW.pack` after it, the program packs a file for each line of the list, which holds just that line.
pub(crate) const WRITE: &str = "write-names";
const BATCH_NAMES: usize = 10_000;

struct Names<'a>(Vec<&'a str>);

impl Collection for Names<'_> {
    fn batches(&self) -> usize {
        self.0.len().div_ceil(BATCH_NAMES)
    }

    fn read(&self, batch: usize, put: Put<'_>) -> Result<(), PackError> {
        for name in self.0.iter().skip(batch * BATCH_NAMES).take(BATCH_NAMES) {
            let kind = ItemKind::File {
                media_type: None,
                date: 1_750_000_000,
                contents: &name.as_bytes(),
            };
            put(Item { name, title: None, kind })?;
        }
        Ok(())
    }
}

pub(crate) fn write(arguments: &[String]) {
    let [list, output] = arguments else { panic!("give LIST and NEW.pack") };
    let list = fs::read_to_string(list).unwrap();
    let file = File::options().read(true).write(true).create_new(true).open(output).unwrap();
    let settings = Indexing { message_bytes: Some(16 << 10), ..Indexing::default() };
    pack_index(&Names(list.lines().collect()), settings, &file, &std::env::temp_dir(), &|_, _| {})
        .unwrap();
}
