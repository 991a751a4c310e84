//! The flags of a client's store.

use std::path::PathBuf;

use anyhow::Result;
use mupir_client::Address;
use mupir_core::internal::parse_size;

use crate::process::Usage;

/// A default folder is named by so many digits of the hash of its servers' addresses.
const NAME_DIGITS: usize = 12;

#[derive(clap::Args)]
pub(crate) struct StoreFlags {
    /// Keep this much of the library on disk, as in 2GiB: its popular files, and then the rest of its index. That
    /// never depends on what is read, and under steady rounds it needs no round
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    keep: Option<u64>,
    /// Where to keep it [default: $CACHE_DIRECTORY, or a folder for these servers in mupir in $XDG_CACHE_HOME or
    /// ~/.cache]
    #[arg(long, value_name = "DIR", requires = "keep")]
    keep_in: Option<PathBuf>,
}

impl StoreFlags {
    /// The folder and the size of the store for these servers, if there is to be one.
    pub(crate) fn store(
        &self,
        databases: &[Address],
        coordinator: Option<&Address>,
    ) -> Result<Option<(PathBuf, u64)>> {
        let Some(bytes) = self.keep else { return Ok(None) };
        let servers: Vec<String> =
            databases.iter().chain(coordinator).map(Address::to_string).collect();
        let name = blake3::hash(servers.join(" ").as_bytes()).to_hex();
        let usual = || {
            let of_user =
                folder_in("XDG_CACHE_HOME").or_else(|| Some(folder_in("HOME")?.join(".cache")));
            folder_in("CACHE_DIRECTORY")
                .or_else(|| Some(of_user?.join("mupir").join(&name[..NAME_DIGITS])))
        };
        match self.keep_in.clone().or_else(usual) {
            Some(folder) => Ok(Some((folder, bytes))),
            None => Err(Usage(
                "there is no home folder to keep the store in; give --keep-in".to_owned(),
            )
            .into()),
        }
    }
}

/// The folder that an environment `variable` names. The XDG specification has a relative one ignored.
pub(crate) fn folder_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}
