//! Where a command's CSV and its plot go.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use mupir_client::internal::Output;
use mupir_lab::internal::MAGIC;

use crate::process::Usage;
use crate::show;

/// They are claimed before the work, so that a bad path costs none.
pub(crate) struct Sinks {
    pub(crate) csv: Option<Sink>,
    pub(crate) plot: Option<Sink>,
    /// Whether one of them takes standard output.
    is_printed: bool,
}

pub(crate) enum Sink {
    File(Output),
    StandardOutput,
}

impl Sinks {
    /// Without `force`, it replaces only a plot, or a CSV that starts with `csv_magic`.
    pub(crate) fn claim(
        csv: Option<&Path>,
        csv_magic: &[u8],
        plot: Option<&Path>,
        prints_json: bool,
        force: bool,
    ) -> Result<Self> {
        let printed = csv.into_iter().chain(plot).filter(|path| is_dash(path)).count();
        let text = "only one of --json, --csv - and --plot - can have standard output; name a file";
        ensure!(printed + usize::from(prints_json) <= 1, Usage(text.to_owned()));
        if let Some((csv, plot)) = csv.zip(plot) {
            let text = format!("--csv and --plot both name {csv:?}; give each its own file");
            ensure!(real(csv) != real(plot), Usage(text));
        }
        Ok(Self {
            csv: csv.map(|path| Sink::open(path, force, csv_magic)).transpose()?,
            plot: plot.map(|path| Sink::open(path, force, MAGIC.as_bytes())).transpose()?,
            is_printed: printed > 0,
        })
    }

    /// Prints a command's result, unless a file has taken its place.
    pub(crate) fn print(&self, text: impl std::fmt::Display) -> Result<()> {
        if self.is_printed { Ok(()) } else { show::print(text) }
    }
}

impl Sink {
    fn open(path: &Path, force: bool, magic: &[u8]) -> Result<Self> {
        if is_dash(path) {
            return Ok(Self::StandardOutput);
        }
        Ok(Self::File(Output::replacing(path, force, magic)?))
    }

    pub(crate) fn write(self, text: &str) -> Result<()> {
        let Self::File(output) = self else {
            return show::output(|out| out.write_all(text.as_bytes()));
        };
        output.file().write_all(text.as_bytes()).map_err(|error| output.failed(error))?;
        Ok(output.commit()?)
    }
}

fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// One spelling for all paths to a file, which need not exist yet.
fn real(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.into());
    for folder in path.ancestors() {
        if let (Ok(real), Ok(rest)) = (folder.canonicalize(), path.strip_prefix(folder)) {
            return real.join(rest);
        }
    }
    path
}
