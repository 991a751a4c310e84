//! Fetches one file into memory, and prints it.
//!
//! Usage: `one_file DATABASE DATABASE NAME`

use std::io::Write;

use mupir_client::Client;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [first, second, name] = &arguments[..] else {
        return Err("usage: one_file DATABASE DATABASE NAME".into());
    };

    let client = Client::direct([first, second]).connect().await?;
    let file = client.get_bytes(name).await?;
    Ok(std::io::stdout().write_all(&file)?)
}
