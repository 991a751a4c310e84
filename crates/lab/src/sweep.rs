//! A grid of settings, to plan or to measure.

use mupir_client::{Fraction, Memory, Plan, Scheme, Settings};
use mupir_core::PlanError;
use mupir_core::internal::{Array, ClassSize};

use crate::bed::{Bed, Trial};
use crate::error::Error;
use crate::progress::Progress;

/// The schemes in the order in which they are drawn.
const SCHEMES: [Scheme; 8] = [
    Scheme::Best,
    Scheme::Broadcast,
    Scheme::Compact,
    Scheme::Product,
    Scheme::Aligned,
    Scheme::Cia,
    Scheme::Sealed,
    Scheme::NoPrivacy,
];

/// Every combination of these is a point.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sweep {
    /// Values of Ku.
    pub users: Vec<u32>,
    /// Values of N. If it is empty, a bed's own number is taken.
    pub databases: Vec<u32>,
    /// How many users ask. If it is empty, all do. More askers than users make no point.
    pub asking: Vec<u32>,
    /// If it is empty, every scheme that can run is taken, and the baseline without privacy.
    pub schemes: Vec<Scheme>,
    /// If it is empty, the range from 0 to K is cut into `steps`.
    pub memories: Vec<Memory>,
    /// The default is 6.
    pub steps: u16,
    /// The only array to use.
    #[doc(hidden)]
    pub array: Option<Array>,
}

/// One point of a sweep.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sample {
    /// What was asked for.
    pub settings: Settings,
    /// With size classes, that of the largest.
    pub plan: Plan,
    /// Its round, if it was measured.
    pub trial: Option<Trial>,
}

impl Sweep {
    /// Every scheme at seven memories, for `users` users.
    pub fn new(users: u32) -> Self {
        let (databases, asking, schemes, memories) = Default::default();
        Self { users: vec![users], databases, asking, schemes, memories, steps: 6, array: None }
    }

    /// Runs a real round on `bed` for every point. The bed needs as many databases as any point.
    pub async fn measure(&self, bed: &Bed, progress: Progress<'_>) -> Result<Vec<Sample>, Error> {
        let mut sweep = self.clone();
        if sweep.databases.is_empty() {
            sweep.databases.push(bed.databases());
        }
        let classes = bed.connect().await?.manifest().await?.sizes();
        let mut samples = sweep.plan(&classes, true)?;
        let total = samples.len() as u64;
        for (done, sample) in (0..).zip(&mut samples) {
            progress(done, total);
            let databases = sample.plan.site().databases();
            sample.trial = Some(bed.trial_on(databases, &sample.settings, &|_, _| ()).await?);
        }
        Ok(samples)
    }

    /// Plans every point for a library of `classes`. Unless it `is_sized`, only K counts. A scheme
    /// that was not named and cannot run is left out, with a warning in the log.
    #[doc(hidden)]
    pub fn plan(&self, classes: &[ClassSize], is_sized: bool) -> Result<Vec<Sample>, Error> {
        let plan = |settings: &Settings, databases: u32| -> Result<Plan, PlanError> {
            let mut search = settings.search(databases)?;
            if is_sized {
                return Ok(search.plans(classes, &settings.memory)?.swap_remove(0));
            }
            search.site = search.site.with_messages(classes[0].messages)?;
            Plan::search(&search, &settings.memory)
        };
        let mut samples = Vec::new();
        let is_wanted = |scheme: &Scheme| self.schemes.is_empty() || self.schemes.contains(scheme);
        for scheme in SCHEMES.into_iter().filter(is_wanted) {
            let mut reason = None;
            for (databases, settings) in self.points(scheme)? {
                match plan(&settings, databases) {
                    Err(error @ (PlanError::CannotRun { .. } | PlanError::TooFewDatabases(1)))
                        if self.schemes.is_empty() =>
                    {
                        reason = Some(error);
                    }
                    plan => samples.push(Sample { settings, plan: plan?, trial: None }),
                }
            }
            // It is no news that `cia` is for one size of site, or that not all can use an array.
            if let Some(reason) = reason.filter(|_| scheme != Scheme::Cia && self.array.is_none()) {
                tracing::warn!("left out, since {reason}");
            }
        }
        if samples.is_empty() {
            Err(Error::Case("the sweep has no point that can run".to_owned()))
        } else {
            Ok(samples)
        }
    }

    /// The points of one scheme, each with its number of databases.
    fn points(&self, scheme: Scheme) -> Result<Vec<(u32, Settings)>, PlanError> {
        let most_users = self.users.iter().copied().max().unwrap_or(0);
        for &asking in &self.asking {
            mupir_core::Site::new(1, most_users, 2)?.with_asking(asking)?;
        }
        let mut askings: Vec<Option<u32>> = self.asking.iter().copied().map(Some).collect();
        askings.extend(askings.is_empty().then_some(None));

        let mut points = Vec::new();
        for (&databases, &users) in
            self.databases.iter().flat_map(|n| self.users.iter().map(move |users| (n, users)))
        {
            for &asking in
                askings.iter().filter(|asking| asking.is_none_or(|asking| asking <= users))
            {
                for memory in self.memories() {
                    let mut settings = Settings::new(users, memory);
                    (settings.scheme, settings.asking, settings.array) =
                        (scheme, asking, self.array.clone());
                    points.push((databases, settings));
                }
            }
        }
        Ok(points)
    }

    fn memories(&self) -> Vec<Memory> {
        let steps = u64::from(self.steps.max(1));
        match (&self.memories[..], &self.array) {
            ([], Some(_)) => vec![Memory::OF_ARRAY],
            ([], None) => {
                (0..=steps).map(|step| Memory::share(Fraction::new(step, steps))).collect()
            }
            (memories, _) => memories.to_vec(),
        }
    }
}

impl Sample {
    /// Its counted load, or else the one that its plan expects.
    pub fn load(&self) -> f64 {
        self.trial.as_ref().map_or_else(|| self.plan.expected_load(), |trial| trial.report.load())
    }
}
