//! What a site runs on a whole library, and how that is carried to a library that has changed.

use std::ops::Index;
use std::sync::Arc;

use crate::code::trust::Trust;
use crate::library::class::ClassSize;
use crate::plan::candidates::{Arrays, Search};
use crate::plan::class_plan::Plan;
use crate::plan::error::PlanError;
use crate::plan::memory::Memory;
use crate::plan::part::Part;
use crate::plan::scheme::Scheme;
use crate::plan::site::Site;

/// A plan for each size class, by the class's number. There is at least one, and all have the same trust
/// and are sealed alike. It is cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SitePlan {
    plans: Arc<[Plan]>,
}

impl SitePlan {
    /// `None` if there is no plan, or they disagree on trust or sealing.
    pub fn new(plans: Vec<Plan>) -> Option<Self> {
        let first = plans.first()?;
        for plan in &plans {
            if plan.trust() != first.trust() || plan.is_sealed() != first.is_sealed() {
                return None;
            }
        }
        Some(Self { plans: plans.into() })
    }

    /// The best plan for each of `classes`, whatever messages `search` itself is for. A cache holds the
    /// same share of each, and a memory in messages counts those of the first.
    pub fn search(
        search: &Search,
        classes: &[ClassSize],
        memory: &Memory,
    ) -> Result<Self, PlanError> {
        let bytes = classes.iter().map(|class| class.bytes()).fold(0, u64::saturating_add);
        let memory = match classes {
            [first, _, ..] => memory.to_share(bytes, first.message_bytes)?,
            _ => memory.clone(),
        };
        let mut plans = Vec::new();
        for &class in classes {
            plans.push(Plan::search(&search.for_class(class)?, &memory)?);
        }
        Self::planned(plans, search.scheme)
    }

    /// The plan for another version of the library, which has `classes`.
    ///
    /// A class whose messages have kept their size keeps its segments, so a cache can keep its packets. Any
    /// other is planned with `scheme` on `arrays`, for the same site and share of the library. A sealed plan
    /// stays sealed, and one that was given an array keeps it.
    pub fn carried_to(
        &self,
        classes: &[ClassSize],
        scheme: Scheme,
        arrays: Arrays,
    ) -> Result<Self, PlanError> {
        let scheme = if self.is_sealed() { Scheme::Sealed } else { scheme };
        let arrays = match self.largest().given_array() {
            Some(given) => Arrays::Given(given.clone()),
            None => arrays,
        };
        let search = Search { site: self.site(), scheme, message_bytes: None, arrays };
        let memory = self.largest().memory_share();
        let mut plans = Vec::new();
        for &class in classes {
            plans.push(match self.with_same_segments(class) {
                Some(plan) => plan,
                None => Plan::search(&search.for_class(class)?, &memory)?,
            });
        }
        Self::planned(plans, scheme)
    }

    /// Whether [`Self::carried_to`] keeps the segments of all of `classes`, and so plans nothing.
    pub fn keeps_segments(&self, classes: &[ClassSize]) -> bool {
        classes.iter().all(|&class| self.with_same_segments(class).is_some())
    }

    /// Bytes of packets in one user's cache.
    pub fn cache_bytes(&self) -> u64 {
        self.iter().map(Plan::cache_bytes).fold(0, u64::saturating_add)
    }

    /// Whether its caches hold more than `memory`, and more than those of the `earlier` plan that it was
    /// carried from. A carried plan keeps its share of the library, and so grows with that.
    pub fn outgrows(&self, earlier: &Self, memory: &Memory) -> bool {
        let allowed = memory.fixed_bytes(self.largest().message_bytes());
        allowed.is_some_and(|bytes| self.cache_bytes() > bytes.max(earlier.cache_bytes()))
    }

    /// What it holds against.
    pub fn trust(&self) -> Trust {
        self.largest().trust()
    }

    /// Whether its requests are made on tickets, and never name a message.
    pub fn is_sealed(&self) -> bool {
        self.largest().is_sealed()
    }

    /// The site, with the K of the class that has the largest messages.
    pub fn site(&self) -> Site {
        self.largest().site()
    }

    /// The plan of the class that has the largest messages.
    pub fn largest(&self) -> &Plan {
        &self.plans[0]
    }

    /// Whether a peer of the first release can read and run the plan of the largest class, which is the
    /// only one that such a peer knows of.
    pub fn suits_first_release(&self) -> bool {
        self.largest().suits_first_release()
    }

    /// Whether a peer must know the threshold code to read it.
    pub fn needs_threshold(&self) -> bool {
        self.iter().any(Plan::needs_threshold)
    }

    /// How many size classes it is for.
    pub fn class_count(&self) -> usize {
        self.plans.len()
    }

    /// The plan of each class.
    pub fn iter(&self) -> impl Iterator<Item = &Plan> + Clone {
        self.plans.iter()
    }

    /// The messages of each class.
    pub fn sizes(&self) -> Vec<ClassSize> {
        self.iter().map(Plan::size).collect()
    }

    /// Every part of every class, in the order of their packets in a cache.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.iter().flat_map(Plan::parts)
    }

    /// Whether its users and those of `other` can share all their answers.
    pub fn joins(&self, other: &Self) -> bool {
        self.class_count() == other.class_count()
            && self.iter().zip(other.iter()).all(|(ours, theirs)| ours.joins(theirs))
    }

    fn with_same_segments(&self, class: ClassSize) -> Option<Plan> {
        self.iter().find_map(|plan| plan.with_same_segments(class))
    }

    /// `plans` are for one site, so they can disagree only if `scheme` has sealed some of them.
    fn planned(plans: Vec<Plan>, scheme: Scheme) -> Result<Self, PlanError> {
        if plans.is_empty() {
            return Err(PlanError::Zero("the number of size classes"));
        }
        Self::new(plans).ok_or_else(|| PlanError::CannotRun {
            scheme,
            reason: "the size classes that keep their packets are not sealed".to_owned(),
            instead: Scheme::Best,
        })
    }
}

impl From<Plan> for SitePlan {
    /// For a library of one size class.
    fn from(plan: Plan) -> Self {
        Self { plans: [plan].into() }
    }
}

impl Index<usize> for SitePlan {
    type Output = Plan;

    fn index(&self, class: usize) -> &Plan {
        &self.plans[class]
    }
}
