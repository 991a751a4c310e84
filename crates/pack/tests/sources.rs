//! Packing from a source that is no folder.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::io::Read;
use std::path::Path;

use mupir_pack::{
    Exclude, MessageSize, Omit, PackError, PackFile, Packing, Source, SourceFile, pack, scan,
};

/// Each file repeats the first byte of its name.
struct Generated(Vec<SourceFile>);

impl Source for Generated {
    fn path(&self) -> &Path {
        Path::new("generated")
    }

    fn files(&self) -> &[SourceFile] {
        &self.0
    }

    fn read(&self, index: usize, _: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        buffer.fill(self.0[index].name.as_bytes()[0]);
        Ok(())
    }

    fn excludes(&self) -> Vec<&Exclude> {
        Vec::new()
    }
}

fn packed(source: &dyn Source, packing: Packing) -> Vec<u8> {
    let mut file = tempfile::tempfile().unwrap();
    pack(source, packing, &file, &std::env::temp_dir(), &|_, _| ()).unwrap();
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn any_source_gives_the_pack_of_a_folder_with_the_same_files() {
    let files = [("a", 9000), ("a-copy", 9000), ("b", 0), ("c", 3), ("d", 70_000)];
    let generated =
        Generated(files.map(|(name, length)| SourceFile { name: name.into(), length }).into());
    let root = tempfile::tempdir().unwrap();
    for (name, length) in files {
        fs::write(root.path().join(name), name[..1].repeat(length as usize)).unwrap();
    }
    let folder = scan(root.path(), &Omit::default()).unwrap();

    for message_size in [MessageSize::Largest, MessageSize::Classes, MessageSize::Fixed(1000)] {
        for compress in [false, true] {
            let fresh = Packing::Fresh { message_size, compress };
            let bytes = packed(&folder, fresh);
            assert!(packed(&generated, fresh) == bytes);
            let earlier = PackFile::parse(&bytes.clone().into()).unwrap();
            assert!(packed(&generated, Packing::Update(&earlier)) == bytes);
        }
    }
}
