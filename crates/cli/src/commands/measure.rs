//! `mupir measure`: a real round for each point of a sweep.

use std::path::PathBuf;

use anyhow::Result;
use mupir_client::Address;
use mupir_lab::internal::Points;
use mupir_lab::{Bed, Sweep};

use crate::bed::{USUAL_MESSAGE_SIZE, USUAL_MESSAGES, USUAL_USERS};
use crate::flags::Dial;
use crate::progress::Bar;
use crate::show;
use crate::sweep::{self, CountList, SizeList, SweepFlags};
use crate::sweep_report::{has_one_library, to_json, to_table, with_decimals};

#[derive(clap::Args)]
#[command(
    after_help = "Unless they are given, it takes 3 users, 2 databases and every scheme that can run."
)]
pub(crate) struct Args {
    /// A folder or a packed library; without it, sample files are made
    #[arg(long, value_name = "DIR", conflicts_with_all = ["messages", "message_size"])]
    library: Option<PathBuf>,
    /// Sample files to make, or a list
    #[arg(long, value_name = "K", default_value = USUAL_MESSAGES, value_parser = sweep::counts)]
    messages: CountList,
    /// The size of each, or a list; every layout of the paper's example divides the default
    #[arg(long, value_name = "BYTES", default_value = USUAL_MESSAGE_SIZE, value_parser = sweep::sizes)]
    message_size: SizeList,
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
    let points = args.measure(&sweep).await?;
    points.report_skipped()?;
    let samples = &points.samples;

    files.write_csv(samples)?;
    files.write_plot(samples)?;
    if args.sweep.json {
        return show::json(&with_decimals(to_json(&points)));
    }
    let mut text = to_table(samples);
    if has_one_library(samples) {
        let messages = show::count(samples[0].plan.site().messages(), "message");
        let size = show::size(samples[0].plan.message_bytes());
        text = format!("Loads on {messages} of {size}\n{text}");
    }
    files.sinks.print(text)
}

impl Args {
    /// Only one library's databases run at a time.
    async fn measure(&self, sweep: &Sweep) -> Result<Points> {
        if !self.addresses.is_empty() {
            return measure_on(Bed::at(self.addresses.clone(), self.dial.options())?, sweep).await;
        }
        let databases = sweep.databases.iter().copied().max().unwrap_or(sweep.fewest_databases());
        if let Some(library) = &self.library {
            return measure_on(Bed::start(library, databases).await?, sweep).await;
        }
        let mut points = Points::default();
        for &messages in &self.messages.0 {
            for &size in &self.message_size.0 {
                let bed = Bed::sample(messages, size, databases).await?;
                points.append(measure_on(bed, sweep).await?);
            }
        }
        Ok(points)
    }
}

async fn measure_on(bed: Bed, sweep: &Sweep) -> Result<Points> {
    let bar = Bar::steps("measuring");
    let mut points = sweep.plan_for(&bed).await?;
    points.measure(&bed, &*bar.callback()).await?;
    Ok(points)
}
