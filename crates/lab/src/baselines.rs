//! What a site would download without coded rounds.

use mupir_core::internal::load_between;
use mupir_core::{Fraction, Plan, PlanError, Scheme, Site};

/// The loads of other private ways to serve a plan's users, with caches of the same size.
pub struct Baselines {
    /// The paper's naive scheme, K − M: all users cache the same part, and the rest is sent whole.
    pub naive: Fraction,
    /// A private retrieval for each user who asks, unless no scheme could run for one user.
    pub separate: Option<f64>,
}

impl Baselines {
    /// `plan` `is_sized` if it was made for a message size.
    pub fn new(plan: &Plan, is_sized: bool) -> Self {
        let site = plan.site();
        let none = Fraction::new(0, 1);
        let all = Fraction::new(site.messages().into(), 1);
        let naive = load_between(&[(none.clone(), all.clone()), (all, none)], &plan.memory());
        let alone = load_alone(plan, is_sized).ok();
        Self { naive, separate: alone.map(|load| load * f64::from(site.asking())) }
    }

    /// The lower of them.
    pub fn best(&self) -> f64 {
        self.naive.to_f64().min(self.separate.unwrap_or(f64::INFINITY))
    }
}

/// The load of one user on its own, which takes two databases at the least.
fn load_alone(plan: &Plan, is_sized: bool) -> Result<f64, PlanError> {
    let site = plan.site();
    let alone = Site::new(site.messages(), 1, site.databases().max(2))?
        .with_threshold(site.collude(), site.spare())?;
    let size = is_sized.then(|| plan.message_bytes());
    Ok(Plan::new(alone, Scheme::Best, plan.memory().into(), size)?.load().to_f64())
}
