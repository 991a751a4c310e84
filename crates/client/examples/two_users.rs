//! Fills two users' caches, then fetches a file for each in one round.
//!
//! Usage: `two_users DATABASE DATABASE NAME NAME`

use mupir_client::{Client, Settings, Target, Want};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [a, b, first, second] = &arguments[..] else {
        return Err("usage: two_users DATABASE DATABASE NAME NAME".into());
    };
    let client = Client::direct([a, b]).connect().await?;

    // While the link is idle.
    let settings = Settings::new(2, "25%".parse()?);
    let one = client.fill("user-1.cache", 1, Some(&settings)).await?;
    let two = client.fill("user-2.cache", 2, Some(&settings)).await?;

    // Later, when both have asked.
    let wants = [
        Want::new(&one, first, Target::Folder("user-1".into())),
        Want::new(&two, second, Target::Folder("user-2".into())),
    ];
    let report = client.round(&wants).await?;
    println!("{} bytes for a load of {}", report.payload_bytes(), report.planned_load);
    Ok(())
}
