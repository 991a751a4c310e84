//! What the environment adds to the flags: `MUPIR_SOME_FLAG` sets `--some-flag`, and `~` is the home folder.

use std::path::Path;

use clap::builder::{BoolishValueParser, PathBufValueParser, TypedValueParser, ValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::flags;

/// What picks or replaces a file must be typed.
const TYPED_ONLY: [&str; 8] =
    ["force", "from", "reset-excludes", "out", "output", "want", "csv", "plot"];
/// What the flags that name a path or a server call their values.
const PLACES: [&str; 4] = ["FILE", "FILE.pack", "DIR", "ADDR"];

/// The paths and addresses that were not typed, each with the variable that chose it.
pub(crate) struct Places(Vec<(String, String)>);

impl Places {
    pub(crate) fn new(parser: &Command, flags: &ArgMatches) -> Self {
        let mut places = Vec::new();
        let Some((name, flags)) = flags.subcommand() else { return Self(places) };
        for flag in parser.find_subcommand(name).into_iter().flat_map(Command::get_arguments) {
            let id = flag.get_id().as_str();
            let value_names = flag.get_value_names().unwrap_or_default();
            let is_place = value_names.iter().any(|name| PLACES.contains(&name.as_str()));
            if is_place && flags.value_source(id) == Some(ValueSource::EnvVariable) {
                let variable = flag.get_env().unwrap_or_default().to_string_lossy();
                let values = flags.get_raw(id).into_iter().flatten();
                places.extend(
                    values.map(|value| (value.to_string_lossy().into(), variable.to_string())),
                );
            }
        }
        Self(places)
    }

    /// A line for each variable whose choice `error` speaks of.
    pub(crate) fn notes(&self, error: &str) -> Vec<String> {
        // An error quotes a path, and an address has a port.
        let is_named = |place: &str| {
            error.contains(&format!("\"{place}")) || (place.contains(':') && error.contains(place))
        };
        let named = self.0.iter().filter(|(place, _)| is_named(place)).cloned();
        let scratch = temporary_folder_in(error).map(|folder| (folder, "TMPDIR".to_owned()));
        named
            .chain(scratch)
            .map(|(place, variable)| format!("The variable {variable} chose {place:?}."))
            .collect()
    }
}

/// The folder that TMPDIR names, if `error` speaks of it or of something that mupir itself put there.
fn temporary_folder_in(error: &str) -> Option<String> {
    let folder = std::env::var("TMPDIR").ok()?;
    let quoted = error.split('"').skip(1).step_by(2);
    let is_typed = |path: &str| {
        std::env::args_os().any(|word| word.to_string_lossy().contains(path.trim_end_matches('/')))
    };
    let is_own = |path: &str| {
        let first = Path::new(path)
            .strip_prefix(&folder)
            .map(|rest| rest.iter().next().unwrap_or_default().to_string_lossy());
        first.is_ok_and(|first| {
            (first.is_empty() || first.starts_with("mupir"))
                && !is_typed(&Path::new(&folder).join(&*first).to_string_lossy())
        })
    };
    quoted.into_iter().any(is_own).then_some(folder)
}

/// A variable is ignored when a flag that conflicts with it was typed.
pub(crate) fn attach(command: Command) -> Command {
    let mut ignored: Vec<clap::Id> = Vec::new();
    for flag in command.get_arguments() {
        for other in command.get_arg_conflicts_with(flag) {
            ignored.extend(is_typed(flag).then(|| other.get_id().clone()));
            ignored.extend(is_typed(other).then(|| flag.get_id().clone()));
        }
    }
    command.mut_args(read_home).mut_args(|flag| {
        let name = flag.get_long().filter(|name| !TYPED_ONLY.contains(name));
        let Some(name) = name.filter(|_| !ignored.contains(flag.get_id())) else { return flag };
        let variable = format!("MUPIR_{}", name.to_uppercase().replace('-', "_"));
        match flag.get_action() {
            ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()).env(variable),
            _ => flag.env(variable),
        }
    })
}

/// Makes a flag for a path take `~`. A parser of its own does that itself.
fn read_home(flag: Arg) -> Arg {
    let is_path = flag.get_value_parser().type_id() == ValueParser::path_buf().type_id();
    if is_path && flag.get_id() != "plot" {
        flag.value_parser(PathBufValueParser::new().map(flags::path))
    } else {
        flag
    }
}

/// Names the variables that are set, since a usage error speaks only of flags.
pub(crate) fn reminder() -> Option<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let mut names: Vec<String> = names.filter(|name| name.starts_with("MUPIR_")).collect();
    names.sort();
    (!names.is_empty()).then(|| format!("These variables also set flags: {}", names.join(", ")))
}

fn is_typed(flag: &Arg) -> bool {
    flag.get_long().is_some_and(was_typed)
}

/// Whether the command line itself has the flag `--name`.
pub(crate) fn was_typed(name: &str) -> bool {
    let long = format!("--{name}");
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(&long))
}
