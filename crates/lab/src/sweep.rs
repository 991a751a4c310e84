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
        for scheme in SCHEMES {
            if self.has(scheme) {
                samples.extend(self.plan_scheme(scheme, sizes)?);
            }
        }
        if samples.is_empty() {
            return Err(Error::Case("the sweep has no point that can run".to_owned()));
        }
        Ok(samples)
    }

    /// The fewest databases that all its points could run on.
    #[doc(hidden)]
    pub fn fewest_databases(&self) -> u32 {
        self.trusts().into_iter().map(Trust::fewest_databases).max().unwrap_or(0)
    }

    fn has(&self, scheme: Scheme) -> bool {
        if !self.schemes.is_empty() {
            return self.schemes.contains(&scheme);
        }
        // Unless it is named, `threshold` is taken only where `compact` would not do the same.
        scheme != Scheme::Threshold || self.trusts() != [Trust::USUAL]
    }

    fn plan_scheme(&self, scheme: Scheme, sizes: &Sizes) -> Result<Vec<Sample>, Error> {
        let is_named = !self.schemes.is_empty();
        let mut samples = Vec::new();
        let mut left_out = None;
        for (databases, settings) in self.points(scheme, sizes)? {
            match sizes.plans(&settings, databases) {
                Ok(plans) => {
                    let total_bytes = plans.iter().map(Plan::answer_bytes).sum();
                    let plan = plans.largest().clone();
                    samples.push(Sample { settings, plan, trial: None, total_bytes });
                }
                Err(error) if is_named => return Err(error.into()),
                Err(PlanError::TooWeak { .. }) => {}
                Err(error @ (PlanError::CannotRun { .. } | PlanError::TooFewDatabases(1))) => {
                    left_out = Some(error);
                }
                Err(error) => return Err(error.into()),
            }
        }
        // It is no news that `cia` is for one size of site, or that not all can use an array.
        let is_news = scheme != Scheme::Cia && self.array.is_none();
        if is_news && let Some(reason) = left_out {
            tracing::warn!("left out, since {reason}");
        }
        Ok(samples)
    }

    /// The points of one scheme, each with its number of databases.
    fn points(&self, scheme: Scheme, sizes: &Sizes) -> Result<Vec<(u32, Settings)>, PlanError> {
        let mut points = Vec::new();
        for (databases, trust) in self.databases_with_trust()? {
            for (users, asking) in self.users_with_asking()? {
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
        let mut trusts = Vec::new();
        for &collude in or_usual(&self.collude, &Trust::USUAL.collude) {
            for &spare in or_usual(&self.spare, &Trust::USUAL.spare) {
                trusts.push(Trust { collude, spare });
            }
        }
        trusts
    }

    /// Each number of databases, with each trust that it is enough for.
    fn databases_with_trust(&self) -> Result<Vec<(u32, Trust)>, PlanError> {
        let mut enough = Vec::new();
        let mut too_few = None;
        for &databases in &self.databases {
            for trust in self.trusts() {
                let site = Site::allowing_one_database(1, 1, databases)
                    .and_then(|site| site.with_threshold(trust.collude, trust.spare));
                match site {
                    Err(error @ PlanError::Threshold { .. }) => too_few = too_few.or(Some(error)),
                    // Any other error comes again when the point is planned.
                    _ => enough.push((databases, trust)),
                }
            }
        }
        match too_few {
            Some(error) if enough.is_empty() => Err(error),
            _ => Ok(enough),
        }
    }

    /// Each number of users, with each number of them that may ask.
    fn users_with_asking(&self) -> Result<Vec<(u32, Option<u32>)>, PlanError> {
        let most_users = self.users.iter().copied().max().unwrap_or(0);
        for &asking in &self.asking {
            Site::new(1, most_users, 2)?.with_asking(asking)?;
        }
        let mut pairs = Vec::new();
        for &users in &self.users {
            if self.asking.is_empty() {
                pairs.push((users, None));
            }
            for &asking in &self.asking {
                if asking <= users {
                    pairs.push((users, Some(asking)));
                }
            }
        }
        Ok(pairs)
    }

    fn memories(&self, site: Site, scheme: Scheme) -> Vec<Memory> {
        if !self.memories.is_empty() {
            return self.memories.clone();
        }
        if self.array.is_some() {
            return vec![Memory::OF_ARRAY];
        }
        let steps = u64::from(self.steps.max(1));
        let mut shares: Vec<Fraction> =
            (0..=steps).map(|step| Fraction::new(step, steps)).collect();
        if self.corners && matches!(scheme, Scheme::Best | Scheme::Aligned) {
            shares.extend(theorem_corners(site));
            shares.sort();
            shares.dedup();
        }
        shares.into_iter().map(Memory::share).collect()
    }
}

fn or_usual<'a>(values: &'a [u32], usual: &'a u32) -> &'a [u32] {
    if values.is_empty() { std::slice::from_ref(usual) } else { values }
}

/// The share of the library at each corner of Theorem 1, if it covers `site` and they are few.
fn theorem_corners(site: Site) -> Vec<Fraction> {
    if site.messages() != 2 || site.databases() == 1 || site.trust() != Trust::USUAL {
        return Vec::new();
    }
    let corners = ideal_corners(site, Scheme::Aligned);
    if corners.len() > MOST_CORNERS {
        return Vec::new();
    }
    corners.iter().map(|(memory, _)| Fraction::new(0, 1).plus_scaled(memory, 1, 2)).collect()
}

impl Sample {
    /// Its counted load, or else the one that its plan expects.
    pub fn load(&self) -> f64 {
        self.trial.as_ref().map_or_else(|| self.plan.expected_load(), |trial| trial.report.load())
    }
}
