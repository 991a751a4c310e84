//! Why an instrument gave no result.

use std::io;
use std::path::PathBuf;

use mupir_core::PlanError;

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Each message gives the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error(transparent)]
    Client(#[from] mupir_client::Error),
    /// The case is outside what the instrument takes.
    #[error("{0}")]
    Case(String),
    /// The library cannot be packed or served.
    #[error("{0}")]
    Library(Cause),
    #[error("cannot use the temporary folder {folder:?}: {0}; set TMPDIR to another", folder = std::env::temp_dir())]
    Scratch(io::Error),
    #[error("{0:?} differs from the file retrieved; check that nothing writes to it")]
    Differs(PathBuf),
    #[error("cannot replay {0:?}: {1}")]
    Workload(PathBuf, String),
    #[error("the system gave no randomness ({0})")]
    Random(Cause),
    #[error("cannot draw the plot: {0}")]
    Plot(String),
}
