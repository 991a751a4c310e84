//! Lets `MUPIR_SOME_FLAG` set `--some-flag`.

use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Command};

/// What picks or replaces a file must be typed.
const TYPED_ONLY: [&str; 7] = ["force", "from", "out", "output", "want", "csv", "plot"];

/// A variable is ignored when a flag that conflicts with it was typed.
pub(crate) fn attach(command: Command) -> Command {
    let mut ignored: Vec<clap::Id> = Vec::new();
    for flag in command.get_arguments() {
        for other in command.get_arg_conflicts_with(flag) {
            ignored.extend(is_typed(flag).then(|| other.get_id().clone()));
            ignored.extend(is_typed(other).then(|| flag.get_id().clone()));
        }
    }
    command.mut_args(|flag| {
        let name = flag.get_long().filter(|name| !TYPED_ONLY.contains(name));
        let Some(name) = name.filter(|_| !ignored.contains(flag.get_id())) else { return flag };
        let variable = format!("MUPIR_{}", name.to_uppercase().replace('-', "_"));
        match flag.get_action() {
            ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()).env(variable),
            _ => flag.env(variable),
        }
    })
}

/// Names the variables that are set, since a usage error speaks only of flags.
pub(crate) fn reminder() -> Option<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let mut names: Vec<String> = names.filter(|name| name.starts_with("MUPIR_")).collect();
    names.sort();
    (!names.is_empty()).then(|| format!("These variables also set flags: {}", names.join(", ")))
}

fn is_typed(flag: &Arg) -> bool {
    let long = format!("--{}", flag.get_long().unwrap_or("-"));
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(&long))
}
