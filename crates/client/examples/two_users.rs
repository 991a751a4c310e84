//! Fills two users' caches, then fetches a file for each in one round.
//!
//! Usage: `two_users DATABASE DATABASE NAME NAME`

use mupir_client::{Databases, Options, Settings, Target, Want};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [a, b, first, second] = &arguments[..] else {
        return Err("usage: two_users DATABASE DATABASE NAME NAME".into());
    };
    let (addresses, options) = ([a.parse()?, b.parse()?], Options::default());

    // While the link is idle.
    let databases = Databases::connect(&addresses, &options).await?;
    let settings = Settings::new(2, "25%".parse()?);
    let one = databases.prefetch(&settings, 1, "user-1.cache").await?;
    let two = databases.prefetch(&settings, 2, "user-2.cache").await?;

    // Later, when both have asked.
    let wants = [
        Want::new(&one, first, Target::Folder("user-1".into())),
        Want::new(&two, second, Target::Folder("user-2".into())),
    ];
    let report = Databases::connect(&addresses, &options).await?.round(&wants).await?;
    println!("{} bytes for a load of {}", report.payload_bytes(), report.planned_load);
    Ok(())
}
