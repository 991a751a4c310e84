//! `mupir man`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{ArgAction, Command};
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
    page.render_title(&mut text)?;
    page.render_name_section(&mut text)?;
    writeln!(text, ".SH SYNOPSIS\n.ad l\n.nh\n{}", synopsis(command))?;
    page.render_description_section(&mut text)?;
    page.render_options_section(&mut text)?;
    if command.has_subcommands() {
        page.render_subcommands_section(&mut text)?;
    }
    if command.get_version().is_some() {
        page.render_version_section(&mut text)?;
    }
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    if let Some((note, examples)) = after_help.split_once("Examples:") {
        let examples = examples.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
        writeln!(text, ".SH EXAMPLES\n{note}.nf{examples}\n.fi")?;
    }
    let output = Output::replacing(&folder.join(page.get_filename()), force, MAGIC)?;
    output.file().write_all(&text).map_err(|error| output.failed(error))?;
    Ok(output.commit_unsynced()?)
}

/// Each flag with its value, which clap_mangen's own synopsis leaves out.
fn synopsis(command: &Command) -> String {
    let mut words =
        vec![format!("\\fB{}\\fR", command.get_bin_name().unwrap_or(command.get_name()))];
    let flags = command.get_arguments().filter(|flag| !flag.is_positional());
    for argument in flags.chain(command.get_positionals()).filter(|one| !one.is_hide_set()) {
        let mut parts = Vec::from_iter(argument.get_long().map(|name| format!("\\fB--{name}\\fR")));
        if argument.get_action().takes_values() {
            let names = argument.get_value_names().unwrap_or_default();
            parts.extend(names.iter().map(|name| format!("\\fI{name}\\fR")));
        }
        let word = parts.join("\\ ");
        let repeats = if matches!(argument.get_action(), ArgAction::Append) { "..." } else { "" };
        words.push(match argument.is_required_set() {
            true => format!("{word}{repeats}"),
            false => format!("[{word}]{repeats}"),
        });
    }
    if command.has_subcommands() {
        words.push("\\fICOMMAND\\fR".to_owned());
    }
    words.join("\n").replace('-', "\\-")
}
