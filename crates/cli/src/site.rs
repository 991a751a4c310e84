//! The flags that describe a site and fix its plan.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::Args;
use mupir_client::Settings;
use mupir_core::internal::Array;
use mupir_core::{Memory, Plan, Scheme, limits};
use mupir_lab::internal::Sizes;

use crate::flags::{ASKING_HELP, MEMORY_HELP, TrustFlags};

pub(crate) const ARRAY_HELP: &str = "Use this array and no other: a row for each block, a column for each member, and in each cell a star or the number of a sum; it sets the memory, and by default the users";

#[derive(Args)]
pub(crate) struct ArrayFlag {
    #[arg(long, value_name = "FILE", help = ARRAY_HELP)]
    array: Option<PathBuf>,
}

/// What a site's users agree on, but for the scheme.
#[derive(Args)]
pub(crate) struct PlanFlags {
    /// Users of the site
    #[arg(long, value_name = "KU", required_unless_present = "array")]
    users: Option<u32>,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true, required_unless_present = "array")]
    memory: Option<Memory>,
    #[arg(long, value_name = "P", help = ASKING_HELP)]
    asking: Option<u32>,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    array: ArrayFlag,
}

/// A site with no servers: the paper's (K, Ku, N) and M.
#[derive(Args)]
pub(crate) struct SiteFlags {
    /// Messages in the library
    #[arg(long, value_name = "K")]
    messages: u32,
    /// Independently run databases
    #[arg(long, value_name = "N")]
    databases: u32,
    #[command(flatten)]
    plan: PlanFlags,
}

impl ArrayFlag {
    pub(crate) fn is_given(&self) -> bool {
        self.array.is_some()
    }

    pub(crate) fn read(&self) -> Result<Option<Array>> {
        self.array.as_deref().map(read_array).transpose()
    }

    /// The array fills in the users and the memory where they are missing. Without it, both must be
    /// given.
    pub(crate) fn settings(&self, users: Option<u32>, memory: Option<Memory>) -> Result<Settings> {
        let array = self.read()?;
        let users = users.or(array.as_ref().map(Array::members)).unwrap_or_default();
        let mut settings = Settings::new(users, memory.unwrap_or(Memory::OF_ARRAY));
        settings.array = array;
        Ok(settings)
    }
}

pub(crate) fn read_array(path: &Path) -> Result<Array> {
    let mut bytes = Vec::new();
    // One byte past the limit is enough for the parser to refuse the file.
    File::open(path)
        .and_then(|file| file.take(limits::LISTED_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read the array {path:?}: {error}; check the path"))?;
    Array::parse(&bytes).map_err(|error| anyhow!("cannot use {path:?}: {error}"))
}

impl PlanFlags {
    pub(crate) fn settings(&self, scheme: Scheme) -> Result<Settings> {
        let mut settings = self.array.settings(self.users, self.memory.clone())?;
        settings.scheme = scheme;
        settings.asking = self.asking;
        self.trust.set(&mut settings);
        Ok(settings)
    }
}

impl SiteFlags {
    pub(crate) fn plan(&self, scheme: Scheme, message_bytes: Option<u64>) -> Result<Plan> {
        let settings = self.plan.settings(scheme)?;
        Ok(Sizes::made_up(self.messages, message_bytes)
            .plans(&settings, self.databases)?
            .largest()
            .clone())
    }
}
