//! A grid of settings, to plan or to measure.

use mupir_client::{Fraction, Memory, Scheme, Settings};
use mupir_core::internal::{Array, Trust, ideal_corners};
use mupir_core::{PlanError, Queries, Site};

use crate::bed::Bed;
use crate::error::Error;
use crate::planned_round::PlannedRound;
use crate::points::{Points, Sample};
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

/// Every combination of these is a point. Those that cannot run are skipped, and counted in the log.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sweep {
    /// Values of Ku.
    pub users: Vec<u32>,
    /// Values of N. If it is empty, a bed's own number is taken.
    pub databases: Vec<u32>,
    /// How many users ask. If it is empty, all do.
    pub asking: Vec<u32>,
    /// How many databases may collude. If it is empty, that is 1.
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
    /// How queries carry their selectors. If it is empty, they go as a client's do by default.
    pub queries: Vec<Queries>,
    /// If there are any, each point uses one of them and no other. Without `users`, it has a user for each
    /// member.
    #[doc(hidden)]
    pub arrays: Vec<Array>,
}

/// A point but for its memory and its queries.
struct Base {
    databases: u32,
    settings: Settings,
    array_number: Option<u32>,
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
            queries: Vec::new(),
            arrays: Vec::new(),
        }
    }

    /// Runs a real round on `bed` for every point. The bed needs as many databases as any point.
    pub async fn measure(&self, bed: &Bed, progress: Progress<'_>) -> Result<Vec<Sample>, Error> {
        let mut points = self.plan_for(bed).await?;
        points.report_skipped()?;
        points.measure(bed, progress).await?;
        Ok(points.samples)
    }

    /// Plans every point for the library of `bed`.
    #[doc(hidden)]
    pub async fn plan_for(&self, bed: &Bed) -> Result<Points, Error> {
        let mut sweep = self.clone();
        if sweep.databases.is_empty() {
            sweep.databases.push(bed.databases());
        }
        sweep.plan(bed.sizes().await?)
    }

    /// Plans every point.
    #[doc(hidden)]
    pub fn plan(&self, sizes: &Sizes) -> Result<Points, Error> {
        let mut points = Points::default();
        for scheme in SCHEMES {
            if self.schemes.is_empty() || self.schemes.contains(&scheme) {
                for base in self.bases(scheme) {
                    self.plan_base(base, sizes, &mut points)?;
                }
            }
        }
        Ok(points)
    }

    /// The fewest databases that all its points could run on.
    #[doc(hidden)]
    pub fn fewest_databases(&self) -> u32 {
        self.trusts().into_iter().map(Trust::fewest_databases).max().unwrap_or(0)
    }

    /// Adds a point for each memory and each kind of query.
    fn plan_base(&self, mut base: Base, sizes: &Sizes, points: &mut Points) -> Result<(), Error> {
        let scheme = base.settings.scheme;
        // It is no news that `cia` is for one size of site.
        let is_news = scheme != Scheme::Cia || !self.schemes.is_empty();
        // If there is no such site, each of its points fails with the reason.
        let site = sizes.search(&base.settings, base.databases).ok().map(|search| search.site);
        for memory in self.memories(site, scheme) {
            base.settings.memory = memory;
            for queries in each_or_none(&self.queries) {
                match base.sample(sizes, queries) {
                    Ok(sample) => points.samples.push(sample),
                    Err(Error::Plan(reason)) if is_misfit(&reason) => {
                        if is_news {
                            points.skip(reason, 1);
                        }
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    fn bases(&self, scheme: Scheme) -> Vec<Base> {
        let mut bases = Vec::new();
        for (number, array) in (1..).zip(each_or_none(&self.arrays)) {
            let members = array.as_ref().map_or(0, Array::members);
            for &databases in &self.databases {
                for trust in self.trusts() {
                    for &users in or_usual(&self.users, &members) {
                        for asking in each_or_none(&self.asking) {
                            let mut settings = Settings::new(users, Memory::default());
                            settings.scheme = scheme;
                            settings.asking = asking;
                            settings.collude = trust.collude;
                            settings.spare = trust.spare;
                            settings.array = array.clone();
                            let array_number = array.is_some().then_some(number);
                            bases.push(Base { databases, settings, array_number });
                        }
                    }
                }
            }
        }
        bases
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

    fn memories(&self, site: Option<Site>, scheme: Scheme) -> Vec<Memory> {
        if !self.memories.is_empty() {
            return self.memories.clone();
        }
        if !self.arrays.is_empty() {
            return vec![Memory::OF_ARRAY];
        }
        let steps = u64::from(self.steps.max(1));
        let mut shares: Vec<Fraction> =
            (0..=steps).map(|step| Fraction::new(step, steps)).collect();
        if self.corners
            && matches!(scheme, Scheme::Best | Scheme::Aligned)
            && let Some(site) = site
        {
            shares.extend(theorem_corners(site));
            shares.sort();
            shares.dedup();
        }
        shares.into_iter().map(Memory::share).collect()
    }
}

impl Base {
    fn sample(&self, sizes: &Sizes, queries: Option<Queries>) -> Result<Sample, Error> {
        let plans = sizes.plans(&self.settings, self.databases)?;
        let queries = sizes.queries(&plans, queries)?;
        let round = PlannedRound::new(&plans, queries)?;
        Ok(Sample {
            settings: self.settings.clone(),
            queries,
            plan: plans.largest().clone(),
            trial: None,
            total_bytes: round.total_bytes,
            round,
            sizes: sizes.clone(),
            array_number: self.array_number,
        })
    }
}

/// Whether `error` comes of values that do not go together, and not of one that could never serve.
fn is_misfit(error: &PlanError) -> bool {
    matches!(
        error,
        PlanError::Asking { .. }
            | PlanError::CannotRun { .. }
            | PlanError::Keys(_)
            | PlanError::Memory { .. }
            | PlanError::Threshold { .. }
            | PlanError::TooFewDatabases(1)
            | PlanError::TooWeak { .. }
    )
}

fn each_or_none<T: Clone>(values: &[T]) -> Vec<Option<T>> {
    if values.is_empty() { vec![None] } else { values.iter().cloned().map(Some).collect() }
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
