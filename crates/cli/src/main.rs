//! The `mupir` binary: arguments and presentation.

mod allocator;
mod bed;
mod bill;
mod commands;
mod environment;
mod examples;
mod failure;
mod flags;
mod library;
mod plans;
mod process;
mod progress;
mod publisher;
mod reload;
mod remembered;
mod replay_report;
mod report;
mod show;
mod signals;
mod signing;
mod sinks;
mod site;
mod steady;
mod store;
mod sweep;
mod sweep_report;
mod table;
mod upstream;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

/// Private file retrieval for several users with caches, from independent databases.
///
/// Start with `mupir demo`.
#[derive(Parser)]
#[command(name = "mupir", version, max_term_width = show::COLUMNS)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    /// The format of logs, whose level RUST_LOG sets
    #[arg(
        long,
        global = true,
        default_value = "text",
        env = "MUPIR_LOG_FORMAT",
        ignore_case = true
    )]
    log_format: process::LogFormat,
}

fn main() -> ExitCode {
    let parser =
        Cli::command().mut_subcommands(|command| examples::attach(environment::attach(command)));
    let parsed = parser.clone().try_get_matches();
    let (cli, flags) = match parsed.and_then(|flags| Ok((Cli::from_arg_matches(&flags)?, flags))) {
        Ok(parsed) => parsed,
        Err(error) if error.use_stderr() => return report_usage(&error),
        Err(help) => help.exit(),
    };
    if flags.subcommand_name() == Some("gateway") {
        allocator::restart_with_fixed_threshold();
    }
    let is_json = flags
        .subcommand()
        .is_some_and(|(_, flags)| matches!(flags.try_get_one("json"), Ok(Some(true))));
    process::log(cli.log_format, cli.command.is_server());
    match process::run(cli.command.run(parser.clone())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            failure::report(&error, is_json, &environment::VariableChoices::new(&parser, &flags))
        }
    }
}

/// Prints what the argument parser has refused, and gives the exit status.
fn report_usage(error: &clap::Error) -> ExitCode {
    if environment::was_typed("json") {
        let text = error.to_string();
        failure::print_json(&process::Usage(text.clone()).into(), text.trim_end());
    }
    let notes =
        Vec::from_iter(failure::stray_database().into_iter().chain(environment::reminder()));
    if notes.is_empty() {
        error.exit()
    }
    show::note(format!("{error}{}", notes.join("\n")));
    ExitCode::from(2)
}
