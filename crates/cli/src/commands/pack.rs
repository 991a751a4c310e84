//! `mupir pack`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use mupir_client::internal::Output;
use mupir_core::internal::{Catalog, Root, parse_size};
use mupir_core::{Manifest, limits};
use mupir_pack::{
    Folder, MAGIC, MessageSize, Omit, PackError, PackFile, Packing, Skipped, estimate_compression,
};
use mupir_wire::internal::blocking;
use serde_json::json;

use crate::library::{self, Summary, UpdateCost};
use crate::process::Usage;
use crate::progress::Bar;
use crate::{report, show};

/// An update shows so many of the names that it adds.
const SHOWN_NAMES: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to pack, with all below it
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The packed library to write; an earlier one is replaced
    #[arg(short, long, visible_alias = "out", value_name = "FILE")]
    output: PathBuf,
    /// Give all messages this size, such as 16KiB, and cut larger files into pieces, so that a file
    /// costs about its own size; the databases then learn that size roughly
    #[arg(long, value_name = "SIZE|auto", value_parser = parse_message_size, conflicts_with = "size_classes")]
    message_size: Option<MessageSize>,
    /// Store each file compressed with zstd, where that saves at least a twentieth
    #[arg(long)]
    compress: bool,
    /// Sort the files into classes by size, so that a small file costs little; the databases then
    /// learn the class of each request
    #[arg(long)]
    size_classes: bool,
    /// Keep the settings and the excludes of this earlier library, and the places of its files, so
    /// that caches need only what changed
    #[arg(long, value_name = "OLD.pack")]
    from: Option<PathBuf>,
    /// Leave out what matches, as in '*.tmp', .git or docs/drafts; it may repeat
    #[arg(long, value_name = "PATTERN", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    exclude: Vec<String>,
    /// Forget the excludes of the earlier library, and so publish what they withheld
    #[arg(long)]
    reset_excludes: bool,
    /// Replace the output even if it is not a packed library
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let earlier = args.from.as_deref().map(PackFile::load).transpose()?;
    let old = earlier.as_ref().map(|earlier| earlier.manifest().clone());
    if let Some(old) = &old {
        args.check_settings(old.root())?;
    }
    // The scan comes first, or it could find the unfinished output.
    let folder = scan(&args, earlier.as_ref()).await?;
    let (manifest, folder) = write(&args, folder, earlier).await?;

    let summary = Summary::new(&manifest)?;
    let mut value = serde_json::to_value(&summary)?;
    value["excluded"] = folder.excluded.iter().map(|(_, count)| count).sum::<u64>().into();
    let next_step = match &old {
        None => format!(
            "Give each operator a copy, to serve with:\n  mupir serve {} --listen 127.0.0.1:7001",
            show::quote(args.output.display())
        ),
        Some(old) => {
            let added = report_new_names(old.catalog(), manifest.catalog())?;
            let UpdateCost { messages, message_bytes, manifest_bytes } =
                library::report_update(old, &manifest, args.size_classes)?;
            let cost = json!({
                "changed_messages": messages,
                "changed_bytes": message_bytes,
                "update_bytes": manifest_bytes + message_bytes,
                "new_names": added,
            });
            report::extend(&mut value, cost);
            format!(
                "This update costs a site {}: the new manifest of {},\nand {} of {}.\n\
                 Caches must fetch that manifest and their part of those messages.\n\
                 Each operator renames a copy over the file that it serves,\n\
                 and sends its database SIGHUP.",
                show::size(manifest_bytes + message_bytes),
                show::size(manifest_bytes),
                show::count(messages, "changed message"),
                show::size(message_bytes),
            )
        }
    };
    library::warn_of_cost(&manifest)?;
    // The pack is whole by now, so a file that can no longer be sampled only costs the advice.
    if old.is_none()
        && manifest.root().format().is_plain()
        && let Ok(ratio) = estimate_compression(&folder)
    {
        library::suggest_pieces(&manifest, ratio)?;
    }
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

impl Args {
    /// An update may repeat the settings of `old`, but it cannot change them.
    fn check_settings(&self, old: &Root) -> Result<()> {
        let (flag, setting) = if self.compress && !old.format().has_compression {
            ("--compress", "is not compressed".to_owned())
        } else if self.size_classes && old.has_pieces() {
            ("--size-classes", "has pieces".to_owned())
        } else if self.message_size.is_some() && !old.has_pieces() {
            ("--message-size", "has no pieces".to_owned())
        } else if let Some(MessageSize::Fixed(bytes)) = self.message_size
            && bytes != old.message_bytes()
        {
            ("--message-size", format!("has messages of {} bytes", old.message_bytes()))
        } else {
            return Ok(());
        };
        bail!(Usage(format!(
            "--from keeps the settings of the earlier library, which {setting}; leave out {flag}, \
             or start afresh without --from and give any --exclude again"
        )))
    }
}

fn parse_message_size(text: &str) -> Result<MessageSize> {
    if text.trim().eq_ignore_ascii_case("auto") {
        return Ok(MessageSize::Auto);
    }
    let bytes = parse_size(text)?;
    ensure!(
        (1..=limits::MESSAGE_BYTES).contains(&bytes),
        "give a size from 1 byte to {}, such as 16KiB, or auto",
        show::size(limits::MESSAGE_BYTES)
    );
    Ok(MessageSize::Fixed(bytes))
}

async fn scan(args: &Args, earlier: Option<&PackFile>) -> Result<Folder> {
    let root = args.folder.clone();
    let earlier = earlier.filter(|_| !args.reset_excludes);
    let omit = Omit {
        packs: args.from.iter().chain([&args.output]).cloned().collect(),
        typed: args.exclude.clone(),
        remembered: earlier.map(|earlier| earlier.excludes.clone()).unwrap_or_default(),
    };
    let folder = blocking(move || mupir_pack::scan(&root, &omit)).await?;
    folder.skipped.iter().for_each(warn);
    for (exclude, count) in &folder.excluded {
        let is_remembered = earlier.is_some_and(|earlier| earlier.excludes.contains(exclude));
        show::note(format!(
            "--exclude {} left out {}{}",
            show::quote(exclude.text()),
            show::count(*count, "file"),
            if is_remembered { " (the earlier library has this exclude)" } else { "" }
        ));
    }
    Ok(folder)
}

/// It gives the folder back, with the new manifest.
async fn write(
    args: &Args,
    folder: Folder,
    earlier: Option<PackFile>,
) -> Result<(Manifest, Folder)> {
    let output = Output::replacing(&args.output, args.force, MAGIC)?;
    let file = output.file().try_clone()?;
    // The output's own folder is made only on success.
    let nearest_folder = args.output.ancestors().skip(1).find(|folder| folder.is_dir());
    let spool_folder = nearest_folder.unwrap_or(Path::new(".")).to_owned();
    let whole = if args.size_classes { MessageSize::Classes } else { MessageSize::Largest };
    let message_size = args.message_size.unwrap_or(whole);
    let compress = args.compress;
    let bar = Bar::bytes("packing");
    let progress = bar.callback();
    let packed = blocking(move || {
        let packing = match &earlier {
            Some(earlier) => Packing::Update(earlier),
            None => Packing::Fresh { message_size, compress },
        };
        let manifest = mupir_pack::pack(&folder, packing, &file, &spool_folder, &*progress)?;
        Ok((manifest, folder))
    });
    let packed = match packed.await {
        Err(PackError::Write(error)) => return Err(output.failed(error).into()),
        packed => packed?,
    };
    output.commit()?;
    Ok(packed)
}

/// Shows the first names that `new` publishes and `old` did not, and gives how many there are.
fn report_new_names(old: &Catalog, new: &Catalog) -> Result<u64> {
    let mut old_entries = old.entries().flatten().peekable();
    let mut shown: Vec<String> = Vec::new();
    let mut count: u64 = 0;
    for entry in new.entries() {
        let name = entry?.name;
        while old_entries.next_if(|old| old.name < name).is_some() {}
        if old_entries.peek().is_none_or(|old| old.name != name) {
            count += 1;
            if shown.len() < SHOWN_NAMES {
                shown.push(format!("{name:?}"));
            }
        }
    }
    if count > 0 {
        let more = if count > shown.len() as u64 { " and more" } else { "" };
        let names = show::count(count, "new name");
        show::note(format!("this update publishes {names}: {}{more}", shown.join(", ")));
    }
    Ok(count)
}
