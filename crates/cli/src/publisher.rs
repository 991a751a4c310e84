//! The flags by which a client or a coordinator trusts a library's publisher.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use mupir_client::{Builder, Error};
use mupir_wire::internal::Publishers;

use crate::process::Usage;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Signatures")]
pub(crate) struct PublisherFlags {
    /// Take only a library that a key in this file has signed, and never an older one; it may repeat. A cache or a
    /// store remembers the keys, until others are given
    #[arg(long = "publisher", value_name = "KEY.pub")]
    publishers: Vec<PathBuf>,
    /// Take only a library that is signed with this name [default: the first that is seen]
    #[arg(long, value_name = "NAME")]
    expect_name: Option<String>,
    /// Go on with a signature that has expired; a withheld update then goes unnoticed
    #[arg(long)]
    allow_expired: bool,
}

impl PublisherFlags {
    pub(crate) fn apply<R>(&self, mut builder: Builder<R>) -> Builder<R> {
        for path in &self.publishers {
            builder = builder.publisher(path);
        }
        if let Some(name) = &self.expect_name {
            builder = builder.expect_name(name);
        }
        builder.allow_expired(self.allow_expired)
    }

    /// For a coordinator, which remembers no key.
    pub(crate) fn read(self) -> Result<Publishers> {
        ensure!(
            self.expect_name.is_none() || !self.publishers.is_empty(),
            Usage("only a signature has a library's name; give --publisher too".to_owned())
        );
        Ok(Publishers {
            keys: Publishers::read_keys(&self.publishers).map_err(Error::from)?,
            name: self.expect_name,
            allows_expired: self.allow_expired,
        })
    }
}
