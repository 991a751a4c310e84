//! Fetches one file from a single database, which learns nothing of it, and prints it.
//!
//! Usage: `sealed DATABASE LIBRARY_ID NAME`

use std::io::Write;

use mupir_client::{Client, Scheme, Settings};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [database, library, name] = &arguments[..] else {
        return Err("usage: sealed DATABASE LIBRARY_ID NAME".into());
    };
    // With one database, only the publisher's id vouches for the library.
    let builder = Client::direct([database]).expect_library(library).require_sealed(true);
    let client = builder.tickets(4).connect().await?;

    // One pass over the library fills the cache and makes the tickets.
    let mut settings = Settings::new(1, "25%".parse()?);
    settings.scheme = Scheme::Sealed;
    let cache = client.fill("sealed.cache", 1, Some(&settings)).await?;

    // Each piece of the file spends one of them.
    std::io::stdout().write_all(&client.get_bytes(name).await?)?;
    eprintln!("{} tickets are left", cache.tickets_left().unwrap_or(0));
    Ok(())
}
