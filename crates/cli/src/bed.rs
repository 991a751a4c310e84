//! The flags that `demo` and `measure` share.

use std::path::PathBuf;

use anyhow::Result;
use mupir_core::Site;
use mupir_core::internal::parse_size;
use mupir_lab::Bed;

/// The library and the site to try.
#[derive(clap::Args)]
pub(crate) struct BedFlags {
    /// A folder or a packed library; without it, sample files are made
    #[arg(long, value_name = "DIR", conflicts_with_all = ["messages", "message_size"])]
    pub(crate) library: Option<PathBuf>,
    #[command(flatten)]
    sample: SampleFlags,
    /// Databases to start
    #[arg(long, value_name = "N", default_value = "2")]
    databases: u32,
    /// Users of the site
    #[arg(long, value_name = "KU", default_value = "3")]
    pub(crate) users: u32,
    /// Plan for this many users asking, let that many ask, and skip the rest [default: all]
    #[arg(long, value_name = "P")]
    pub(crate) asking: Option<u32>,
}

#[derive(clap::Args)]
pub(crate) struct SampleFlags {
    /// Sample files to make
    #[arg(long, value_name = "K", default_value = "2")]
    pub(crate) messages: u32,
    /// The size of each; every layout of the paper's example divides the default
    #[arg(long, value_name = "BYTES", default_value = "18MiB", value_parser = parse_size)]
    pub(crate) message_size: u64,
}

impl BedFlags {
    pub(crate) async fn start(&self) -> Result<Bed> {
        let SampleFlags { messages, message_size } = self.sample;
        Site::new(messages, self.users, self.databases)?
            .with_asking(self.asking.unwrap_or(self.users))?;
        Ok(match &self.library {
            Some(library) => Bed::start(library, self.databases).await?,
            None => Bed::sample(messages, message_size, self.databases).await?,
        })
    }
}
