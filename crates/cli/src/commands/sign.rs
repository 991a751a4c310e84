//! `mupir sign`.

use std::path::PathBuf;

use anyhow::Result;
use mupir_pack::PackFile;
use mupir_wire::internal::blocking;
use serde_json::json;

use crate::show;
use crate::signing::{Signer, StatementFlags};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The packed library; its signature goes to FILE.pack.sig, and follows the one that is there
    #[arg(value_name = "FILE.pack")]
    pack: PathBuf,
    /// An Ed25519 private key from ssh-keygen; its passphrase is asked for, or read from standard input
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    /// Go on from the name and the serial of this earlier library's signature
    #[arg(long, value_name = "OLD.pack")]
    from: Option<PathBuf>,
    #[command(flatten)]
    statement: StatementFlags,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(Args { pack, key, from, statement, json }: Args) -> Result<()> {
    let path = pack.clone();
    let library = blocking(move || PackFile::load(&path)).await?.manifest().id();
    let signed = Signer::new(&key, statement, &pack, from.as_deref()).await?.sign(library)?;
    if json {
        return show::json(&json!({"library_id": library.to_string(), "signature": signed.json()}));
    }
    show::print(format!("{}\nA running database takes it up at SIGHUP.", signed.text()))
}
