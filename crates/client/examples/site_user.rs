//! Fills one user's cache through its site's coordinator, and then saves a file.
//!
//! Usage: `site_user COORDINATOR USER NAME`

use mupir_client::{Client, Target};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [coordinator, user, name] = &arguments[..] else {
        return Err("usage: site_user COORDINATOR USER NAME".into());
    };
    let client = Client::coordinator(coordinator).connect().await?;

    // While the link is idle. A cache that is already there costs nothing.
    client.fill(format!("site-{user}.cache"), user.parse()?, None).await?;

    // Later, in a round with whoever else asks.
    let report = client.save(&[name], Target::Folder(format!("site-{user}").into())).await?;
    println!("the round downloaded {} bytes", report.payload_bytes());
    Ok(())
}
