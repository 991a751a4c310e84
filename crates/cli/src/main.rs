//! The `mupir` binary: arguments and presentation.

mod bed;
mod commands;
mod flags;
mod plot;
mod process;
mod progress;
mod report;
mod show;

use std::process::ExitCode;

use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser};

/// Private file retrieval for several users with caches, from independent databases.
///
/// Start with `mupir demo`.
#[derive(Parser)]
#[command(name = "mupir", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    /// The format of logs, whose level RUST_LOG sets
    #[arg(long, global = true, default_value = "text", env = "MUPIR_LOG_FORMAT")]
    log_format: process::LogFormat,
}

fn main() -> ExitCode {
    let parser = Cli::command().mut_subcommands(|command| command.mut_args(from_environment));
    let cli = Cli::from_arg_matches(&parser.get_matches()).unwrap_or_else(|error| error.exit());
    process::log(cli.log_format, cli.command.is_server());
    process::run(cli.command.run())
}

/// Lets `--some-flag` be set by `MUPIR_SOME_FLAG`. What picks or replaces a file stays explicit.
fn from_environment(flag: Arg) -> Arg {
    let explicit = ["force", "out", "output", "want", "csv", "plot"];
    let Some(name) = flag.get_long().filter(|name| !explicit.contains(name)) else { return flag };
    let variable = format!("MUPIR_{}", name.to_uppercase().replace('-', "_"));
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
        _ => flag,
    }
    .env(variable)
}
