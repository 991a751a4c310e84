//! The flags that choose a library to try, and their defaults.

use std::path::PathBuf;

use anyhow::Result;
use mupir_core::internal::parse_size;
use mupir_lab::Bed;

pub(crate) const USUAL_USERS: u32 = 3;
pub(crate) const USUAL_MESSAGES: &str = "2";
pub(crate) const USUAL_MESSAGE_SIZE: &str = "18MiB";

/// The library to try.
#[derive(clap::Args)]
pub(crate) struct LibraryFlags {
    /// A folder, a ZIM archive or a packed library; without it, sample files are made
    #[arg(long, value_name = "DIR", conflicts_with_all = ["messages", "message_size"])]
    pub(crate) library: Option<PathBuf>,
    #[command(flatten)]
    sample: SampleFlags,
}

#[derive(clap::Args)]
pub(crate) struct SampleFlags {
    /// Sample files to make
    #[arg(long, value_name = "K", default_value = USUAL_MESSAGES)]
    pub(crate) messages: u32,
    /// The size of each; every layout of the paper's example divides the default
    #[arg(long, value_name = "BYTES", default_value = USUAL_MESSAGE_SIZE, value_parser = parse_size)]
    pub(crate) message_size: u64,
}

impl LibraryFlags {
    pub(crate) async fn start(&self, databases: u32) -> Result<Bed> {
        let SampleFlags { messages, message_size } = self.sample;
        Ok(match &self.library {
            Some(library) => Bed::start(library, databases).await?,
            None => Bed::sample(messages, message_size, databases).await?,
        })
    }
}
