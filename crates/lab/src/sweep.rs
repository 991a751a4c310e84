//! A grid of settings, to plan or to measure.

use mupir_client::{Fraction, Memory, Plan, Scheme, Settings};
use mupir_core::internal::{Array, Trust, ideal_corners};
use mupir_core::{PlanError, Site};

use crate::bed::{Bed, Trial};
use crate::error::Error;
use crate::progress::Progress;
use crate::sizes::Sizes;

/// The schemes in the order in which they are drawn.
const SCHEMES: [Scheme; 9] = [
    Scheme::Best,
    Scheme::Broadcast,
    Scheme::Compact,
    Scheme::Product,
    Scheme::Aligned,
    Scheme::Cia,
    Scheme::Sealed,
    Scheme::Threshold,
    Scheme::NoPrivacy,
];

/// Theorem 1 has a corner for each user, and past this many they are too close to be told apart.
const MOST_CORNERS: usize = 24;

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
    /// How many databases may collude. If it is empty, that is 1. Too few databases make no point.
    pub collude: Vec<u32>,
    /// How many are spare. If it is empty, none is.
    pub spare: Vec<u32>,
    /// If it is empty, every scheme that can run is taken, and the baseline without privacy.
    pub schemes: Vec<Scheme>,
    /// If it is empty, the range from 0 to K is cut into `steps`.
    pub memories: Vec<Memory>,
    /// The default is 6.
    pub steps: u16,
    /// Whether to add the corners of the paper's Theorem 1 to those steps, where K is 2. The default is not to.
    pub corners: bool,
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
    /// The bytes of a round in which every size class is asked: counted if it was measured, and else
    /// planned for all users.
    pub total_bytes: u64,
}

impl Sweep {
    /// Every scheme at seven memories, for `users` users.
    pub fn new(users: u32) -> Self {
        Self {
            users: vec![users],
            databases: Vec::new(),
            asking: Vec::new(),
            collude: Vec::new(),
            spare: Vec::new(),
            schemes: Vec::new(),
            memories: Vec::new(),
            steps: 6,
            corners: false,
            array: None,
        }
    }

    /// Runs a real round on `bed` for every point. The bed needs as many databases as any point.
    pub async fn measure(&self, bed: &Bed, progress: Progress<'_>) -> Result<Vec<Sample>, Error> {
        let mut sweep = self.clone();
        if sweep.databases.is_empty() {
            sweep.databases.push(bed.databases());
        }
        let mut samples = sweep.plan(bed.sizes().await?)?;
        let total = samples.len() as u64;
        for (done, sample) in (0..).zip(&mut samples) {
            progress(done, total);
            let databases = sample.plan.site().databases();
            let trial = bed.trial_on(databases, &sample.settings, &|_, _| ()).await?;
            sample.total_bytes = trial.total_bytes;
            sample.trial = Some(trial);
        }
        Ok(samples)
    }

    /// Plans every point. A scheme that was not named and cannot run is left out, with a warning in the log.
    #[doc(hidden)]
    pub fn plan(&self, sizes: &Sizes) -> Result<Vec<Sample>, Error> {
        let mut samples = Vec::new();
        for scheme in SCHEMES.into_iter().filter(|&scheme| self.has(scheme)) {
            let mut reason = None;
            for (databases, settings) in self.points(scheme, sizes)? {
                match sizes.plans(&settings, databases) {
                    Err(PlanError::TooWeak { .. }) if self.schemes.is_empty() => {}
                    Err(error @ (PlanError::CannotRun { .. } | PlanError::TooFewDatabases(1)))
                        if self.schemes.is_empty() =>
                    {
                        reason = Some(error);
                    }
                    Err(error) => return Err(error.into()),
                    Ok(plans) => {
                        let total_bytes = plans.iter().map(Plan::answer_bytes).sum();
                        samples.push(Sample {
                            settings,
                            plan: plans.largest().clone(),
                            trial: None,
                            total_bytes,
                        });
                    }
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

    /// The fewest databases that all its points could run on.
    #[doc(hidden)]
    pub fn fewest_databases(&self) -> u32 {
        self.trusts().into_iter().map(Trust::fewest_databases).max().unwrap_or(0)
    }

    /// Unless it is named, `threshold` is taken only where `compact` would not do the same.
    fn has(&self, scheme: Scheme) -> bool {
        let is_usual = scheme != Scheme::Threshold || self.trusts() != [Trust::USUAL];
        self.schemes.contains(&scheme) || (self.schemes.is_empty() && is_usual)
    }

    /// The points of one scheme, each with its number of databases.
    fn points(&self, scheme: Scheme, sizes: &Sizes) -> Result<Vec<(u32, Settings)>, PlanError> {
        let mut points = Vec::new();
        for (databases, trust) in self.fleets()? {
            for (users, asking) in self.crowds()? {
                let mut settings = Settings::new(users, Memory::default());
                settings.scheme = scheme;
                settings.asking = asking;
                settings.collude = trust.collude;
                settings.spare = trust.spare;
                settings.array = self.array.clone();
                for memory in self.memories(sizes.search(&settings, databases)?.site, scheme) {
                    settings.memory = memory;
                    points.push((databases, settings.clone()));
                }
            }
        }
        Ok(points)
    }

    fn trusts(&self) -> Vec<Trust> {
        let or = |values: &[u32], usual: u32| {
            if values.is_empty() { vec![usual] } else { values.to_vec() }
        };
        let with_spares = |collude: u32| {
            or(&self.spare, Trust::USUAL.spare)
                .into_iter()
                .map(move |spare| Trust { collude, spare })
        };
        or(&self.collude, Trust::USUAL.collude).into_iter().flat_map(with_spares).collect()
    }

    /// Each number of databases, with each trust that it is enough for.
    fn fleets(&self) -> Result<Vec<(u32, Trust)>, PlanError> {
        let all = self
            .databases
            .iter()
            .flat_map(|&databases| self.trusts().into_iter().map(move |trust| (databases, trust)));
        let check = |&(databases, trust): &(u32, Trust)| {
            Site::allowing_one_database(1, 1, databases)?.with_threshold(trust.collude, trust.spare)
        };
        let (too_few, enough): (Vec<_>, Vec<_>) =
            all.partition(|fleet| matches!(check(fleet), Err(PlanError::Threshold { .. })));
        too_few.first().filter(|_| enough.is_empty()).map(check).transpose()?;
        Ok(enough)
    }

    /// Each number of users, with each number of them that may ask.
    fn crowds(&self) -> Result<Vec<(u32, Option<u32>)>, PlanError> {
        let most_users = self.users.iter().copied().max().unwrap_or(0);
        for &asking in &self.asking {
            Site::new(1, most_users, 2)?.with_asking(asking)?;
        }
        let mut askings: Vec<Option<u32>> = self.asking.iter().copied().map(Some).collect();
        askings.extend(askings.is_empty().then_some(None));
        let all =
            self.users.iter().flat_map(|&users| askings.iter().map(move |&asking| (users, asking)));
        Ok(all.filter(|&(users, asking)| asking.is_none_or(|asking| asking <= users)).collect())
    }

    fn memories(&self, site: Site, scheme: Scheme) -> Vec<Memory> {
        match (&self.memories[..], &self.array) {
            ([], Some(_)) => return vec![Memory::OF_ARRAY],
            ([], None) => {}
            (memories, _) => return memories.to_vec(),
        }
        let steps = u64::from(self.steps.max(1));
        let mut shares: Vec<Fraction> =
            (0..=steps).map(|step| Fraction::new(step, steps)).collect();
        let is_papers =
            site.messages() == 2 && site.databases() > 1 && site.trust() == Trust::USUAL;
        if self.corners && is_papers && matches!(scheme, Scheme::Best | Scheme::Aligned) {
            let corners = Some(ideal_corners(site, Scheme::Aligned))
                .filter(|corners| corners.len() <= MOST_CORNERS);
            let halved = |memory: Fraction| Fraction::new(0, 1).plus_scaled(&memory, 1, 2);
            shares.extend(corners.into_iter().flatten().map(|(memory, _)| halved(memory)));
            shares.sort();
            shares.dedup();
        }
        shares.into_iter().map(Memory::share).collect()
    }
}

impl Sample {
    /// Its counted load, or else the one that its plan expects.
    pub fn load(&self) -> f64 {
        self.trial.as_ref().map_or_else(|| self.plan.expected_load(), |trial| trial.report.load())
    }
}
