//! A real round for each point of a sweep.

use mupir_client::{Fraction, Memory, Scheme, Settings};
use mupir_core::internal::{Arrays, ClassSize, Search};
use mupir_core::{PlanError, Site};

use crate::bed::{Bed, Trial};
use crate::error::Error;
use crate::progress::Progress;

/// The schemes that a sweep takes when none is named, in the order in which they are drawn.
const SCHEMES: [Scheme; 6] = [
    Scheme::Best,
    Scheme::Broadcast,
    Scheme::Compact,
    Scheme::Product,
    Scheme::Aligned,
    Scheme::NoPrivacy,
];

/// The points to measure: each scheme at each memory.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sweep {
    /// Ku.
    pub users: u32,
    /// How many of them ask. The default is all.
    pub asking: Option<u32>,
    /// If it is empty, every scheme that can run is taken, and the baseline without privacy.
    pub schemes: Vec<Scheme>,
    /// If it is empty, the range from 0 to K is cut into `steps`.
    pub memories: Vec<Memory>,
    /// The default is 6.
    pub steps: u16,
}

/// One point of a sweep.
#[derive(Debug)]
#[non_exhaustive]
pub struct Measurement {
    /// The scheme that was asked for.
    pub scheme: Scheme,
    /// Its round.
    pub trial: Trial,
}

impl Sweep {
    /// Every scheme at seven memories, for `users` users.
    pub fn new(users: u32) -> Self {
        Self { users, asking: None, schemes: Vec::new(), memories: Vec::new(), steps: 6 }
    }

    /// Measures every point on `bed`. A scheme that was not named and cannot run is left out, with a
    /// warning in the log.
    pub async fn run(&self, bed: &Bed, progress: Progress<'_>) -> Result<Vec<Measurement>, Error> {
        let databases = bed.connect().await?;
        let (count, manifest) = (databases.traffic().len() as u32, databases.manifest().await?);
        let site = Site::new(manifest.sizes()[0].messages, self.users, count)?;
        let site = site.with_asking(self.asking.unwrap_or(self.users))?;
        let points = self.points(site, &manifest.sizes())?;
        drop(databases);

        let mut measurements = Vec::new();
        for (done, settings) in (0..).zip(&points) {
            progress(done, points.len() as u64);
            let trial = bed.trial(settings, &|_, _| ()).await?;
            measurements.push(Measurement { scheme: settings.scheme, trial });
        }
        Ok(measurements)
    }

    fn points(&self, site: Site, classes: &[ClassSize]) -> Result<Vec<Settings>, PlanError> {
        let steps = u64::from(self.steps.max(1));
        let mut memories = self.memories.clone();
        if memories.is_empty() {
            let memory = |step: u64| Memory::share(Fraction::new(step, steps));
            memories.extend((0..=steps).map(memory));
        }
        let mut points = Vec::new();
        let is_wanted = |scheme: &Scheme| self.schemes.is_empty() || self.schemes.contains(scheme);
        for scheme in SCHEMES.into_iter().filter(is_wanted) {
            for memory in &memories {
                match (Search { site, scheme, message_bytes: None, arrays: Arrays::All })
                    .plans(classes, memory)
                {
                    Err(error @ PlanError::CannotRun { .. }) if self.schemes.is_empty() => {
                        tracing::warn!("left out, since {error}");
                        break;
                    }
                    result => drop(result?),
                }
                let mut settings = Settings::new(site.users(), memory.clone());
                (settings.scheme, settings.asking) = (scheme, self.asking);
                points.push(settings);
            }
        }
        Ok(points)
    }
}
