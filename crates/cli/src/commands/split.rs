//! `mupir split`.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use mupir_client::Signature;
use mupir_client::internal::Output;
use mupir_core::internal::Shard;
use mupir_core::limits;
use mupir_pack::{LibraryError, LoadError, SHARD_MAGIC};
use mupir_server::ServedLibrary;
use mupir_wire::internal::{blocking, signature_path};
use serde_json::json;

use crate::progress::Bar;
use crate::show;

const BUFFER_BYTES: usize = 1 << 20;
/// A shard that has more than this times its part of the library is worth a warning.
const EVEN_ENOUGH: f64 = 1.2;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The packed library
    #[arg(value_name = "FILE.pack")]
    pack: PathBuf,
    /// How many hosts share it
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=limits::SHARDS as i64))]
    shards: u32,
    /// The folder for their files, such as shard-2-of-4.pack; earlier ones are replaced
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    /// Replace those files even if they are not shards
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(Args { pack, shards: count, out, force, json }: Args) -> Result<()> {
    let shards: Vec<Shard> = (0..count).filter_map(|index| Shard::new(index, count)).collect();
    let paths: Vec<PathBuf> =
        (1..=count).map(|number| out.join(format!("shard-{number}-of-{count}.pack"))).collect();
    let outputs: Vec<Output> = paths
        .iter()
        .map(|path| Output::replacing(path, force, SHARD_MAGIC))
        .collect::<Result<_, _>>()?;
    let library = check(pack).await?;

    // All are written before any is named, so a failure leaves no mix of two libraries.
    let bar = Bar::steps("splitting");
    for (&shard, output) in shards.iter().zip(&outputs) {
        bar.callback()(shard.index().into(), count.into());
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, output.file().try_clone()?);
        let library = library.clone();
        let written =
            blocking(move || library.write_shard(shard, &mut file).and_then(|()| file.flush()));
        written.await.map_err(|error| output.failed(error))?;
    }
    let mut signatures = Vec::new();
    if let Some(signature) = library.signature() {
        for path in &paths {
            let output = Output::replacing(&signature_path(path), force, Signature::MAGIC)?;
            output.file().write_all(signature).map_err(|error| output.failed(error))?;
            signatures.push(output);
        }
    }
    outputs.into_iter().chain(signatures).try_for_each(Output::commit)?;
    drop(bar);

    let root = library.manifest().root();
    let largest = root.bytes_of(shards[0]);
    if largest as f64 * f64::from(count) > EVEN_ENOUGH * root.bytes_of(Shard::WHOLE) as f64 {
        show::note(
            "warning: the library has too few messages to be shared evenly; take fewer shards, or \
             pack it with --message-size",
        );
    }
    if json {
        let mut files = Vec::new();
        for (&shard, path) in shards.iter().zip(&paths) {
            files.push(json!({
                "shard": shard.index() + 1,
                "path": path.to_string_lossy(),
                "message_bytes": root.bytes_of(shard),
            }));
        }
        return show::json(&json!({"library_id": root.id().to_string(), "shards": files}));
    }
    show::print(format!(
        "wrote {} of up to {} to {}\n\nServe each on its own host, and put a front before them:\n  \
         mupir serve {} --listen 127.0.0.1:7101\n  mupir serve --front-of ADDR... --listen 127.0.0.1:7001",
        show::count(count, "shard"),
        show::size(largest),
        show::quote(out.display()),
        show::quote(paths[0].display()),
    ))
}

async fn check(pack: PathBuf) -> Result<ServedLibrary> {
    ensure!(!pack.is_dir(), LoadError::Library(pack, LibraryError::Foreign));
    let bar = Bar::bytes("checking");
    let progress = bar.callback();
    let path = pack.clone();
    let library = blocking(move || ServedLibrary::load(&path, None, &|_| (), &*progress)).await?;
    match library.shard() {
        Some(shard) => Err(LoadError::Library(pack, LibraryError::Shard(shard)).into()),
        None => Ok(library),
    }
}
