//! What the environment adds to the flags: `MUPIR_SOME_FLAG` sets `--some-flag`, and `~` is the home folder.

use std::path::Path;

use clap::builder::{BoolishValueParser, PathBufValueParser, TypedValueParser, ValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::flags;

/// What picks or replaces a file must be typed.
const TYPED_ONLY: [&str; 9] =
    ["force", "from", "reset-excludes", "out", "output", "want", "csv", "plot", "serial"];
/// A gateway reads `MUPIR_GATEWAY_…` for these, since it may share its environment with the databases.
const GATEWAYS_OWN: [&str; 5] = ["tls-cert", "tls-key", "client-ca", "allow", "metrics"];
/// What the flags that name a path or a server call their values.
const PLACES: [&str; 6] = ["KEY", "KEY.pub", "FILE", "FILE.pack", "DIR", "ADDR"];

/// The paths and addresses that were not typed, each with the variable that chose it.
pub(crate) struct VariableChoices(Vec<(String, String)>);

impl VariableChoices {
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
        let mut named = Vec::new();
        for (place, variable) in &self.0 {
            // An error quotes a path, and an address has a port.
            let is_quoted = error.contains(&format!("\"{place}"));
            if is_quoted || (place.contains(':') && error.contains(place)) {
                named.push(format!("The variable {variable} chose {place:?}."));
            }
        }
        if let Ok(folder) = std::env::var("TMPDIR") {
            let mut quoted = error.split('"').skip(1).step_by(2);
            if quoted.any(|path| is_temporary(Path::new(path), Path::new(&folder))) {
                named.push(format!("The variable TMPDIR chose {folder:?}."));
            }
        }
        named
    }
}

/// Whether `path` is the temporary `folder` or something that mupir itself put there, and was not typed.
fn is_temporary(path: &Path, folder: &Path) -> bool {
    let Ok(rest) = path.strip_prefix(folder) else { return false };
    let first = rest.iter().next().unwrap_or_default();
    if !first.is_empty() && !first.to_string_lossy().starts_with("mupir") {
        return false;
    }
    let start = folder.join(first).to_string_lossy().into_owned();
    !std::env::args_os().any(|word| word.to_string_lossy().contains(start.trim_end_matches('/')))
}

/// A variable is ignored when a flag that conflicts with it was typed.
pub(crate) fn attach(command: Command) -> Command {
    let mut ignored: Vec<clap::Id> = Vec::new();
    for flag in command.get_arguments() {
        for other in command.get_arg_conflicts_with(flag) {
            if is_typed(flag) {
                ignored.push(other.get_id().clone());
            }
            if is_typed(other) {
                ignored.push(flag.get_id().clone());
            }
        }
    }
    let is_gateway = command.get_name() == "gateway";
    command.mut_args(read_home).mut_args(|flag| read_variable(flag, &ignored, is_gateway))
}

/// Lets its variable set `flag`, unless it must be typed or is one of the `ignored`.
fn read_variable(flag: Arg, ignored: &[clap::Id], is_gateway: bool) -> Arg {
    let Some(name) = flag.get_long() else { return flag };
    if TYPED_ONLY.contains(&name) || ignored.contains(flag.get_id()) {
        return flag;
    }
    let owner = if is_gateway && GATEWAYS_OWN.contains(&name) { "gateway-" } else { "" };
    let variable = variable_for(&format!("{owner}{name}"));
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()).env(variable),
        _ => flag.env(variable),
    }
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

fn variable_for(flag: &str) -> String {
    format!("MUPIR_{}", flag.to_uppercase().replace('-', "_"))
}

/// Whether the flag `--name` was typed, or set by its variable.
pub(crate) fn was_given(name: &str) -> bool {
    was_typed(name) || std::env::var_os(variable_for(name)).is_some()
}

fn is_typed(flag: &Arg) -> bool {
    flag.get_long().is_some_and(was_typed)
}

/// Whether the command line itself has the flag `--name`.
pub(crate) fn was_typed(name: &str) -> bool {
    let long = format!("--{name}");
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(&long))
}
