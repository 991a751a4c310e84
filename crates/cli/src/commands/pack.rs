//! `mupir pack`.

use std::path::PathBuf;

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::Manifest;
use mupir_core::internal::{Pattern, place, update};
use mupir_server::{Folder, MAGIC, PackError, Skipped};
use mupir_wire::internal::blocking;
use serde_json::json;

use crate::library::{self, Summary};
use crate::progress::Bar;
use crate::{report, show};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to pack, with all below it
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The packed library to write; an earlier one is replaced
    #[arg(short, long, visible_alias = "out", value_name = "FILE")]
    output: PathBuf,
    /// Sort the files into classes by size, so that a small file costs little; the databases then
    /// learn the class of each request
    #[arg(long)]
    size_classes: bool,
    /// Keep the files where this earlier library has them, so that caches need only what changed
    #[arg(long, value_name = "OLD.pack")]
    from: Option<PathBuf>,
    /// Leave out what matches, as in '*.tmp', .git or docs/drafts; it may repeat
    #[arg(long, value_name = "PATTERN", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    exclude: Vec<String>,
    /// Replace the output even if it is not a packed library
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let old = args.from.as_deref().map(mupir_server::read_manifest).transpose()?;
    // The scan comes first, or it could find the unfinished output.
    let folder = scan(&args).await?;
    let (excluded, files) = (folder.excluded.iter().sum::<u64>(), folder.files());
    let manifest = write(&args, folder, old.clone()).await?;

    let (summary, path) = (Summary::new(&manifest), show::quote(args.output.display()));
    let mut value = serde_json::to_value(&summary)?;
    value["excluded"] = excluded.into();
    let next_step = match old {
        None => format!(
            "Give each operator a copy, to serve with:\n  mupir serve {path} --listen 127.0.0.1:7001"
        ),
        Some(old) => {
            let fresh = place(files, args.size_classes || old.classes().len() > 1);
            let changed = library::report_update(&old, &manifest, &fresh);
            report::extend(&mut value, json!({"changed_messages": changed}));
            format!(
                "Caches must fetch their part of {}.\nEach operator renames a copy over the \
 file that it serves,\nand sends its database SIGHUP.",
                show::count(changed, "message")
            )
        }
    };
    library::warn_of_cost(&manifest)?;
    if args.json {
        show::json(&value)
    } else {
        show::print(format!(
            "{summary}\n\n{next_step}\nUsers can pin it by giving --expect-library this id:\n  {}",
            manifest.id()
        ))
    }
}

pub(super) fn warn(skipped: &Skipped) {
    show::note(format!("warning: {skipped}"));
}

async fn scan(args: &Args) -> Result<Folder> {
    let root = args.folder.clone();
    let packs: Vec<PathBuf> = args.from.iter().chain([&args.output]).cloned().collect();
    let exclude: Vec<Pattern> =
        args.exclude.iter().map(|typed| Pattern::at_any_depth(typed)).collect();
    let folder = blocking(move || Folder::scan(&root, &packs, &exclude)).await?;
    folder.skipped.iter().for_each(warn);
    for (pattern, &count) in args.exclude.iter().zip(&folder.excluded) {
        show::note(format!(
            "--exclude {} left out {}",
            show::quote(pattern),
            show::count(count, "file")
        ));
    }
    Ok(folder)
}

async fn write(args: &Args, folder: Folder, old: Option<Manifest>) -> Result<Manifest> {
    let output = Output::replacing(&args.output, args.force, MAGIC)?;
    let (bar, file, size_classes) =
        (Bar::bytes("packing"), output.file().try_clone()?, args.size_classes);
    let progress = bar.callback();
    let manifest = blocking(move || {
        let classes = match old {
            Some(old) => update(&old, folder.files())?,
            None => place(folder.files(), size_classes),
        };
        mupir_server::pack(&folder, &classes, &file, &*progress)
    });
    let manifest = match manifest.await {
        Err(PackError::Write(error)) => return Err(output.failed(error).into()),
        packed => packed?,
    };
    output.commit()?;
    Ok(manifest)
}
