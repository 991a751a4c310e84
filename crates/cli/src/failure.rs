//! How a failure is reported: its text with the flag to try, its JSON, and the exit status.

use std::process::ExitCode;

use mupir_client::{
    Address, CacheError, Distrust, Error, ErrorKind, OutputError, RequestError, ServerError,
};
use mupir_core::PlanError;
use serde_json::json;

use crate::environment::VariableChoices;
use crate::process::Usage;
use crate::show;

/// How the remedy for trouble with a link can end, and the flags that apply it.
const LINK_FLAGS: [(&str, &str); 6] = [
    ("allow plain text", " with --insecure"),
    ("raise the timeout", " with --timeout"),
    ("name the CA", " with --ca"),
    ("name the CA that signed it", " with --ca"),
    ("give one and its key", " with --client-cert and --client-key"),
    ("which a coordinator", ": --db names databases, and --coordinator a coordinator"),
];

/// A client's error, with a text that knows the command's own flags.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Advised {
    pub(crate) error: Error,
    pub(crate) text: String,
}

/// Prints `error`, and gives the exit status.
pub(crate) fn report(error: &anyhow::Error, is_json: bool, choices: &VariableChoices) -> ExitCode {
    // The reader has all that it wanted.
    if error.is::<show::ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    let text = match client_error(error) {
        Some(cause) if !error.is::<Advised>() => with_flag(cause),
        _ => with_link_flag(error.to_string()),
    };
    let notes = choices.notes(&text).into_iter().chain(stray_database());
    let lines: Vec<String> = text.lines().map(show::escape).chain(notes).collect();
    if is_json {
        print_json(error, &lines.join("\n"));
    }
    show::note(format!("error: {}", lines.join("\n")));
    ExitCode::from(if is_usage(error) { 2 } else { 1 })
}

/// The hint for a command that has `--db A B`, where only the first is a database.
pub(crate) fn stray_database() -> Option<String> {
    let words = Vec::from_iter(std::env::args_os().map(|word| word.to_string_lossy().into_owned()));
    let is_stray = |three: &&[String]| three[0] == "--db" && three[2].parse::<Address>().is_ok();
    let [_, first, second] = words.windows(3).find(is_stray)? else { return None };
    Some(show::escape(&format!("Each database needs its own flag: --db {first} --db {second}")))
}

/// Prints the failure as one JSON object, unless standard output has something else.
pub(crate) fn print_json(error: &anyhow::Error, message: &str) {
    let cause = client_error(error);
    let kind = match cause.map(Error::kind) {
        _ if is_usage(error) => "usage",
        Some(ErrorKind::Outage) => "outage",
        Some(ErrorKind::FailedCheck) => "failed_check",
        Some(ErrorKind::Refused) => "refused",
        Some(ErrorKind::Stale) => "stale",
        Some(ErrorKind::NotFound) => "not_found",
        Some(ErrorKind::Cache) => "cache",
        Some(ErrorKind::Output) => "output",
        Some(ErrorKind::Usage) => "usage",
        _ => "other",
    };
    let retry_safe = cause.is_some_and(Error::is_retry_safe);
    let value = json!({"error": {"kind": kind, "retry_safe": retry_safe, "message": message}});
    if show::is_output_taken() {
        show::note(value);
    } else {
        let _ = show::json(&value);
    }
}

/// The text of `error`, and the flag or the command that applies its remedy.
pub(crate) fn with_flag(error: &Error) -> String {
    let advice = match error {
        Error::Request(RequestError::NotSealed) => {
            "; leave out --tickets, or plan with --scheme sealed"
        }
        Error::Request(RequestError::Unsealed(_)) => " by --scheme sealed; use a site that has it",
        Error::Request(RequestError::UnknownName { near, .. }) if near.is_empty() => {
            ", and `mupir list` with no pattern prints it"
        }
        Error::Request(RequestError::IndexNotHeld | RequestError::IndexTooLarge(_)) => {
            ": pass --steady, or run `mupir prefetch` with the site's settings and without --for-steady"
        }
        Error::Request(RequestError::UnsafeName(_)) => " with -o",
        Error::Request(RequestError::Unsupported(text)) if text.contains("needs a cache") => {
            "; fill one with `mupir prefetch --coordinator ADDR --user U --cache FILE`, and give it to --cache"
        }
        Error::Server(ServerError::LibraryChanged(_)) => " with `mupir prefetch`",
        Error::Cache(_, CacheError::Read(_) | CacheError::Damaged(_)) => " with `mupir prefetch`",
        Error::Cache(_, CacheError::Foreign) => ", as with `mupir prefetch`",
        Error::Request(RequestError::TooTrusting { .. }) => {
            "; fill a cache anew with this --collude and --spare, and with the site's other settings or a coordinator that has them"
        }
        Error::Cache(_, CacheError::Lowered { .. }) => {
            "; keep its --collude and --spare, or pass --force"
        }
        Error::Cache(_, CacheError::Sealed) => "; pass --force for that",
        Error::Cache(_, CacheError::Pinned(_)) => {
            ": give it to `mupir prefetch` as --expect-library"
        }
        Error::Publisher(Distrust::OtherKey(_) | Distrust::Record(..)) => " with --publisher",
        Error::Publisher(Distrust::OtherName { .. }) => " with --expect-name",
        Error::Publisher(Distrust::Expired { .. }) => " with --allow-expired",
        Error::Output(_, OutputError::Exists) => ", or pass --force to replace it",
        _ => return with_link_flag(error.to_string()),
    };
    format!("{error}{advice}")
}

fn with_link_flag(text: String) -> String {
    let flag = LINK_FLAGS.iter().find(|(ending, _)| text.ends_with(ending));
    text + flag.map_or("", |(_, flag)| flag)
}

fn client_error(error: &anyhow::Error) -> Option<&Error> {
    if let Some(Advised { error, .. }) = error.downcast_ref() {
        return Some(error);
    }
    if let Some(mupir_lab::Error::Client(error)) = error.downcast_ref() {
        return Some(error);
    }
    error.downcast_ref()
}

fn is_usage(error: &anyhow::Error) -> bool {
    use RequestError::{Steady, Unsupported, User};

    if let Some(cause) = client_error(error) {
        return matches!(
            cause,
            Error::Plan(_) | Error::Request(User { .. } | Steady(_) | Unsupported(_))
        );
    }
    if let Some(cause) = error.downcast_ref() {
        return matches!(cause, &mupir_lab::Error::Plan(_) | &mupir_lab::Error::Case(_));
    }
    error.is::<PlanError>() || error.is::<Usage>()
}
