//! Instruments for mupir: what `mupir measure`, `replay`, `audit` and `explain` run, for use from Rust.
//!
//! ```
//! use mupir_client::Settings;
//! use mupir_lab::Bed;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // The paper's example: two messages, two databases, three users, and M = 1/3.
//! let bed = Bed::sample(2, 6000, 2).await?;
//! let trial = bed.trial(&Settings::new(3, "1/3".parse()?), &|_, _| ()).await?;
//! assert_eq!(trial.report.payload_bytes(), 9000);
//! # Ok(())
//! # }
//! ```

mod audit;
mod baselines;
mod bed;
mod bill;
mod chart;
mod error;
mod explain;
mod noise;
mod planned_round;
mod plot;
mod points;
mod progress;
mod replay;
mod scale;
mod sizes;
mod sweep;
mod tickets;

pub use audit::case::Case;
pub use audit::finding::{Finding, Method};
pub use audit::verdict::{Audit, Control};
pub use bed::{Bed, Trial};
pub use error::Error;
pub use explain::{Answer, Story, explain, explain_pieces};
pub use points::Sample;
pub use progress::Progress;
pub use sweep::Sweep;

/// What the `mupir` binary needs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::baselines::Baselines;
    pub use crate::bed::scratch;
    pub use crate::bill::{Bill, Contents};
    pub use crate::chart::{Chart, Quantity};
    pub use crate::explain::letter;
    pub use crate::noise::write_samples;
    pub use crate::planned_round::PlannedRound;
    pub use crate::plot::{Frame, MAGIC};
    pub use crate::points::Points;
    pub use crate::replay::outcome::{Failure, Links, Moved, Outcome, Received, Reply};
    pub use crate::replay::run::{Ready, Replay, Timing};
    pub use crate::replay::site::{Keep, Setup};
    pub use crate::replay::workload::{Read, Workload};
    pub use crate::replay::zipf::Zipf;
    pub use crate::sizes::Sizes;
    pub use crate::tickets::TicketCost;
}
