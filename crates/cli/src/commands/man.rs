//! `mupir man`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Command;
use clap_mangen::Man;
use mupir_client::internal::Output;

use crate::show;

/// How every page starts, so that a later one may replace it.
const MAGIC: &[u8] = b".\\\" Written by `mupir man`.\n";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for the pages, such as ~/.local/share/man/man1
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    /// Replace pages even if mupir did not write them
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(Args { out, force }: Args, parser: Command) -> Result<()> {
    let mut parser = parser.disable_help_subcommand(true);
    parser.build();
    let commands = parser.get_subcommands().filter(|command| !command.is_hide_set());
    for command in [&parser].into_iter().chain(commands) {
        write(command, &out, force)?;
    }
    show::print(format!(
        "wrote mupir.1 and a page for each command to {}",
        show::quote(out.display())
    ))
}

fn write(command: &Command, folder: &Path, force: bool) -> Result<()> {
    let page = Man::new(command.clone().after_help(None))
        .source(concat!("mupir ", env!("CARGO_PKG_VERSION")));
    let mut text = MAGIC.to_vec();
    page.render(&mut text)?;
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    if let Some((note, examples)) = after_help.split_once("Examples:") {
        let examples = examples.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
        writeln!(text, ".SH EXAMPLES\n{note}.nf{examples}\n.fi")?;
    }
    let output = Output::replacing(&folder.join(page.get_filename()), force, MAGIC)?;
    output.file().write_all(&text).map_err(|error| output.failed(error))?;
    Ok(output.commit_unsynced()?)
}
