//! `mupir measure`: a real round for each point of a sweep.

use anyhow::Result;
use mupir_client::Address;
use mupir_lab::Bed;

use crate::bed::{LibraryFlags, USUAL_USERS};
use crate::flags::Dial;
use crate::progress::Bar;
use crate::show;
use crate::sweep::SweepFlags;
use crate::sweep_report::{to_json, to_table};

#[derive(clap::Args)]
#[command(
    after_help = "Unless they are given, it takes 3 users, 2 databases and every scheme that can run."
)]
pub(crate) struct Args {
    #[command(flatten)]
    library: LibraryFlags,
    /// Measure these running databases, and start none; the demands are made up, and the
    /// no-privacy baseline shows them
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["library", "messages", "message_size"])]
    addresses: Vec<Address>,
    #[command(flatten)]
    sweep: SweepFlags,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let sweep = args.sweep.sweep(Some(USUAL_USERS))?;
    let mut files = args.sweep.files()?;
    let bed = if args.addresses.is_empty() {
        let most = sweep.databases.iter().copied().max();
        args.library.start(most.unwrap_or(sweep.fewest_databases())).await?
    } else {
        Bed::at(args.addresses.clone(), args.dial.options())?
    };
    let bar = Bar::steps("measuring");
    let samples = sweep.measure(&bed, &*bar.callback()).await?;
    drop(bar);
    let sizes = bed.sizes().await?;

    files.write_csv(&samples, sizes)?;
    files.write_plot(&samples, sizes)?;
    if args.sweep.json {
        return show::json(&to_json(&samples, sizes));
    }
    let messages = samples[0].plan.site().messages();
    let size = samples[0].plan.message_bytes();
    let messages = show::count(messages, "message");
    files.print(format!(
        "Loads on {messages} of {}\n{}",
        show::size(size),
        to_table(&samples, sizes)
    ))
}
