//! One module for each command.

mod audit;
mod browse;
mod certs;
mod coordinate;
mod demo;
mod explain;
mod gateway;
mod list;
mod man;
mod measure;
mod pack;
mod plan;
mod prefetch;
mod probe;
mod replay;
mod retrieve;
mod sample;
mod serve;
mod sign;
mod split;

use anyhow::Result;

use crate::show;
use crate::signals::{detached, interruptible};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start databases on loopback, fetch a file privately for each user, and count the bytes
    Demo(demo::Args),
    /// Pack folders or ZIM archives into the file that databases serve
    Pack(pack::Args),
    /// Sign a packed library, or renew its signature
    Sign(sign::Args),
    /// Cut a packed library into a file for each shard of a database
    Split(split::Args),
    /// Run a database: whole, as one shard, or as the front of its shards
    Serve(Box<serve::Args>),
    /// List a library's files
    List(list::Args),
    /// Fill a user's cache
    Prefetch(prefetch::Args),
    /// Fetch files for several users, in one coded download
    Round(retrieve::RoundArgs),
    /// Fetch files, by their names, folders or patterns
    Get(retrieve::GetArgs),
    /// Run a site's coordinator, which joins its users' requests into rounds
    Coordinate(Box<coordinate::Args>),
    /// Serve a library to a browser, apt or pip on this machine, by private retrieval
    Gateway(Box<gateway::Args>),
    /// Show the load that a site would have, and the lower bound
    Plan(plan::Args),
    /// Sweep memory and schemes against real databases
    Measure(measure::Args),
    /// Run a log or a made-up workload through real clients and databases
    Replay(Box<replay::Args>),
    /// Work a small round through, packet by packet
    Explain(explain::Args),
    /// Check that what each database receives does not depend on the demands
    Audit(audit::Args),
    /// Make a CA and certificates for a test bed
    Certs(certs::Args),
    /// Write a folder of sample files
    Sample(sample::Args),
    /// Succeed if a database or coordinator is serving
    Health(probe::HealthArgs),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages
    Man(man::Args),
    /// Print the kernel's interface counters, for containers that have no other program
    #[command(hide = true)]
    Interfaces,
}

impl Command {
    pub(crate) fn is_server(&self) -> bool {
        matches!(self, Self::Serve(_) | Self::Coordinate(_) | Self::Gateway(_))
    }

    /// A command that runs until it is stopped handles its own signals. They interrupt any other.
    pub(crate) async fn run(self, parser: clap::Command) -> Result<()> {
        let is_endless = self.is_server() || matches!(&self, Self::Demo(args) if args.browse);
        if is_endless { self.work(parser).await } else { interruptible(self.work(parser)).await }
    }

    async fn work(self, mut parser: clap::Command) -> Result<()> {
        match self {
            Self::Demo(args) => demo::run(args).await,
            Self::Pack(args) => pack::run(args).await,
            Self::Sign(args) => sign::run(args).await,
            Self::Split(args) => split::run(args).await,
            Self::Serve(args) => serve::run(*args).await,
            Self::Man(args) => man::run(args, parser),
            Self::List(args) => list::run(args).await,
            Self::Prefetch(args) => prefetch::run(args).await,
            Self::Round(args) => retrieve::round(args).await,
            Self::Get(args) => retrieve::get(args).await,
            Self::Coordinate(args) => coordinate::run(*args).await,
            Self::Gateway(args) => gateway::run(*args).await,
            Self::Plan(args) => plan::run(args).await,
            Self::Measure(args) => measure::run(args).await,
            Self::Replay(args) => replay::run(*args).await,
            Self::Explain(args) => detached(|| explain::run(args)).await,
            Self::Audit(args) => detached(|| audit::run(args)).await,
            Self::Certs(args) => certs::run(args),
            Self::Sample(args) => sample::run(args).await,
            Self::Health(args) => probe::health(args).await,
            Self::Interfaces => probe::interfaces(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut parser, "mupir", &mut script);
                show::output(|out| out.write_all(&script))
            }
        }
    }
}
