//! `mupir pack`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use mupir_client::internal::Output;
use mupir_core::internal::{Catalog, Root, parse_size};
use mupir_core::{Manifest, limits};
use mupir_pack::parallel::OnProgress;
use mupir_pack::popular::Popular;
use mupir_pack::{
    Exclude, Indexing, MAGIC, MessageSize, NewNames, Omit, PackError, PackFile, Packing, Skipped,
    Sources, estimate_compression, pack_index, zim,
};
use mupir_wire::internal::{blocking, signature_path};
use serde_json::json;

use crate::library::{self, Summary, UpdateCost};
use crate::process::Usage;
use crate::progress::Bar;
use crate::signing::{Signer, StatementFlags, warn_if_left_unsigned};
use crate::{report, show};

/// No date in a library is later than the one in this variable.
const EPOCH_VARIABLE: &str = "SOURCE_DATE_EPOCH";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder to pack with all below it, or a ZIM archive; several go each under its own name
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// The packed library to write; an earlier one is replaced
    #[arg(short, long, visible_alias = "out", value_name = "FILE")]
    output: PathBuf,
    /// Keep the names in the library's own messages, with titles, types and dates, so that no client needs them all;
    /// it has pieces and compression, and a ZIM archive or several sources imply it
    #[arg(long, conflicts_with = "size_classes")]
    index: bool,
    /// The files that stores keep first: a list of names with the most read first, or an access log [default: the style
    /// sheets, scripts and fonts]
    #[arg(long, value_name = "FILE")]
    popular: Option<PathBuf>,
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
    /// Sign the library with this Ed25519 private key from ssh-keygen, in FILE.sig beside the output
    #[arg(long = "sign", value_name = "KEY")]
    key: Option<PathBuf>,
    #[command(flatten)]
    statement: StatementFlags,
    /// Replace the output even if it is not a packed library
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// A library that has been written.
struct Packed {
    manifest: Manifest,
    /// How many files were left out.
    excluded: u64,
    new_names: NewNames,
    /// How many names of a popular list it lacks.
    unknown_names: Option<usize>,
    /// What part of a plain library compression would leave.
    ratio: Option<f64>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let earlier = args.from.as_deref().map(PackFile::load).transpose()?;
    let old = earlier.as_ref().map(|earlier| earlier.manifest().clone());
    let is_indexed = args.is_indexed(old.as_ref())?;
    if let Some(old) = &old {
        args.check_settings(old.root())?;
    }
    let from = args.from.as_deref();
    let signer = match &args.key {
        Some(key) => Some(Signer::new(key, args.statement.clone(), &args.output, from).await?),
        None => None,
    };
    let Packed { manifest, excluded, new_names, unknown_names, ratio } = if is_indexed {
        pack_indexed(&args, earlier).await?
    } else {
        pack_whole(&args, earlier).await?
    };

    let signed = signer.map(|signer| signer.sign(manifest.id())).transpose()?;

    let summary = Summary::new(&manifest)?;
    let mut value = serde_json::to_value(&summary)?;
    value["excluded"] = excluded.into();
    if let Some(count) = unknown_names {
        value["unknown_popular_names"] = count.into();
    }
    let next_step = match &old {
        None => format!(
            "Give each operator a copy, to serve with:\n  mupir serve {} --listen 127.0.0.1:7001",
            show::quote(args.output.display())
        ),
        Some(old) => {
            report_new_names(&new_names);
            let UpdateCost { messages, message_bytes, manifest_bytes } =
                library::report_update(old, &manifest, args.size_classes)?;
            let cost = json!({
                "changed_messages": messages,
                "changed_bytes": message_bytes,
                "update_bytes": manifest_bytes + message_bytes,
                "new_names": new_names.count,
            });
            report::extend(&mut value, cost);
            let (fresh, that) = match is_indexed {
                true => ("the directory's changes", "those changes"),
                false => ("the new manifest", "that manifest"),
            };
            format!(
                "This update costs a site {}: {fresh} of {},\nand {} of {}.\n\
                 Caches must fetch {that} and their part of those messages.\n\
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
    library::warn_of_dear_files(&manifest)?;
    if let Some(ratio) = ratio {
        library::suggest_pieces(&manifest, ratio)?;
    }
    let last_step = match signed {
        Some(signed) => {
            value["signature"] = signed.json();
            signed.text()
        }
        None => {
            warn_if_left_unsigned(&args.output, from, manifest.id());
            format!("Users can pin it by giving --expect-library this id:\n  {}", manifest.id())
        }
    };
    if args.json {
        show::json(&value)
    } else {
        show::print(format!("{summary}\n\n{next_step}\n{last_step}"))
    }
}

pub(super) fn warn(skipped: &Skipped) {
    show::note(format!("warning: {skipped}"));
}

impl Args {
    /// Whether the library has an index. An update has one only if `old` does.
    fn is_indexed(&self, old: Option<&Manifest>) -> Result<bool> {
        let is_implied =
            self.sources.len() > 1 || self.sources.iter().any(|path| zim::is_archive(path));
        let is_indexed = old.map_or(self.index || is_implied, |old| old.root().is_indexed());
        let advice = if !is_indexed && (self.index || is_implied) {
            "--from keeps the settings of the earlier library, which has no index; start afresh without --from, and give any --exclude again"
        } else if !is_indexed && self.popular.is_some() {
            "only an indexed library has popular files; pass --index"
        } else if is_indexed && self.size_classes {
            "an indexed library has pieces; leave out --size-classes"
        } else {
            return Ok(is_indexed);
        };
        bail!(Usage(advice.to_owned()))
    }

    fn omit(&self, earlier: Option<&PackFile>) -> Omit {
        let earlier = earlier.filter(|_| !self.reset_excludes);
        let mut packs: Vec<PathBuf> = self.from.iter().chain([&self.output]).cloned().collect();
        packs.extend(packs.clone().iter().map(|pack| signature_path(pack)));
        packs.extend(self.key.clone());
        Omit {
            packs,
            typed: self.exclude.clone(),
            remembered: earlier.map(|earlier| earlier.excludes.clone()).unwrap_or_default(),
        }
    }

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

async fn pack_whole(args: &Args, earlier: Option<PackFile>) -> Result<Packed> {
    // The scan comes first, or it could find the unfinished output.
    let (root, omit) = (args.sources[0].clone(), args.omit(earlier.as_ref()));
    let remembered = omit.remembered.clone();
    let folder = blocking(move || mupir_pack::scan(&root, &omit)).await?;
    folder.skipped.iter().for_each(warn);
    let excluded = report_excluded(&folder.excluded, &remembered);

    let whole = if args.size_classes { MessageSize::Classes } else { MessageSize::Largest };
    let (message_size, compress) = (args.message_size.unwrap_or(whole), args.compress);
    write(args, move |file, spool_folder, progress| {
        let packing =
            earlier.as_ref().map_or(Packing::Fresh { message_size, compress }, Packing::Update);
        let manifest = mupir_pack::pack(&folder, packing, file, spool_folder, progress)?;
        let old = earlier.as_ref().map(|earlier| earlier.manifest().catalog());
        let new_names = old.map(|old| new_names(old, manifest.catalog())).transpose()?;
        // The pack is whole by now, so a file that can no longer be sampled only costs the advice.
        let is_advised = old.is_none() && manifest.root().format().is_plain();
        let ratio = is_advised.then(|| estimate_compression(&folder).ok()).flatten();
        Ok(Packed {
            manifest,
            excluded,
            new_names: new_names.unwrap_or_default(),
            unknown_names: None,
            ratio,
        })
    })
    .await
}

async fn pack_indexed(args: &Args, earlier: Option<PackFile>) -> Result<Packed> {
    let latest_date = latest_date()?;
    let popular = args.popular.as_deref().map(read_popular).transpose()?;
    let (paths, omit) = (args.sources.clone(), args.omit(earlier.as_ref()));
    let remembered = omit.remembered.clone();
    let bar = Bar::bytes("checking");
    let progress = bar.callback();
    let sources = blocking(move || Sources::open(&paths, &omit, &*progress)).await?;
    drop(bar);
    sources.skipped.iter().for_each(warn);

    let message_bytes =
        if let Some(MessageSize::Fixed(bytes)) = args.message_size { Some(bytes) } else { None };
    let (mut excluded, listed) = (sources.excluded.clone(), popular.clone());
    let indexed = write(args, move |file, spool_folder, progress| {
        let excludes = sources.excluded.iter().map(|(exclude, _)| exclude.clone()).collect();
        let settings =
            Indexing { message_bytes, earlier: earlier.as_ref(), excludes, popular, latest_date };
        pack_index(&sources, settings, file, spool_folder, progress)
    });
    let indexed = indexed.await?;
    for ((_, in_folders), in_archives) in excluded.iter_mut().zip(indexed.excluded) {
        *in_folders += in_archives;
    }
    if let Some((listed, &first)) = listed.as_ref().zip(indexed.unknown.first()) {
        show::note(format!(
            "warning: the library lacks {} of the {} in the popular list, such as {:?}",
            indexed.unknown.len(),
            show::count(listed.len() as u64, "name"),
            listed[first][0],
        ));
    }
    Ok(Packed {
        manifest: indexed.manifest,
        excluded: report_excluded(&excluded, &remembered),
        new_names: indexed.new_names,
        unknown_names: listed.map(|_| indexed.unknown.len()),
        ratio: None,
    })
}

/// The spellings of each name in the popular list at `path`.
fn read_popular(path: &Path) -> Result<Vec<Vec<String>>> {
    let Popular { names, bad_lines } = Popular::read(path)?;
    if let Some(first) = bad_lines.first {
        show::note(format!(
            "warning: {path:?} has {} that cannot be read; the first is line {}: {:?}",
            show::count(bad_lines.count, "line"),
            first.number,
            first.text,
        ));
    }
    Ok(names.into_iter().map(|name| name.spellings).collect())
}

fn latest_date() -> Result<Option<u64>> {
    let Some(text) = std::env::var_os(EPOCH_VARIABLE).filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.trim().parse().ok());
    let advice = format!(
        "{EPOCH_VARIABLE} is {text:?}; set it to a number of seconds since 1970, or unset it"
    );
    seconds.map(Some).ok_or_else(|| anyhow!(Usage(advice)))
}

/// Lets `pack` write the output, which gets its name only if that succeeds.
async fn write<T: Send + 'static>(
    args: &Args,
    pack: impl FnOnce(&File, &Path, OnProgress<'_>) -> Result<T, PackError> + Send + 'static,
) -> Result<T> {
    let output = Output::replacing(&args.output, args.force, MAGIC)?;
    let file = output.file().try_clone()?;
    // The output's own folder is made only on success.
    let nearest_folder = args.output.ancestors().skip(1).find(|folder| folder.is_dir());
    let spool_folder = nearest_folder.unwrap_or(Path::new(".")).to_owned();
    let bar = Bar::bytes("packing");
    let progress = bar.callback();
    let packed = match blocking(move || pack(&file, &spool_folder, &*progress)).await {
        Err(PackError::Write(error)) => return Err(output.failed(error).into()),
        packed => packed?,
    };
    output.commit()?;
    Ok(packed)
}

/// Shows what each exclude has left out, and gives the sum.
fn report_excluded(excluded: &[(Exclude, u64)], remembered: &[Exclude]) -> u64 {
    for (exclude, count) in excluded {
        show::note(format!(
            "--exclude {} left out {}{}",
            show::quote(exclude.text()),
            show::count(*count, "file"),
            if remembered.contains(exclude) {
                " (the earlier library has this exclude)"
            } else {
                ""
            }
        ));
    }
    excluded.iter().map(|(_, count)| count).sum()
}

/// The names that `new` publishes and `old` did not.
fn new_names(old: &Catalog, new: &Catalog) -> Result<NewNames, PackError> {
    let mut old_entries = old.entries().flatten().peekable();
    let mut names = NewNames::default();
    for entry in new.entries() {
        let name = entry?.name;
        while old_entries.next_if(|old| old.name < name).is_some() {}
        if old_entries.peek().is_none_or(|old| old.name != name) {
            names.add(&name);
        }
    }
    Ok(names)
}

fn report_new_names(NewNames { count, first }: &NewNames) {
    if *count > 0 {
        let more = if *count > first.len() as u64 { " and more" } else { "" };
        let shown: Vec<String> = first.iter().map(|name| format!("{name:?}")).collect();
        let names = show::count(*count, "new name");
        show::note(format!("this update publishes {names}: {}{more}", shown.join(", ")));
    }
}
