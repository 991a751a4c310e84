//! What the sealed scheme costs with the passes that make its tickets, and when that pays.

use mupir_core::{Plan, PlanError, Scheme, Site, limits};
use serde::Serialize;

/// Loads are in messages on the databases' link, for a round in which every user asks.
#[derive(Serialize)]
pub struct TicketCost {
    /// That one pass makes.
    pub tickets: u32,
    /// With its part of a pass that all users share.
    pub load_with_pass: f64,
    /// With its part of a pass for each user.
    pub load_with_own_passes: f64,
    /// Of the best scheme without tickets.
    pub rival_load: f64,
    /// Which needs at least two.
    pub rival_databases: u32,
    /// The fewest tickets in a shared pass at which this site costs less than the rival.
    pub pays_from_tickets: Option<u64>,
    /// The users at which it first does with these tickets, as found by doubling and then halving. It
    /// need not at every larger number.
    pub pays_from_users: Option<u32>,
}

impl TicketCost {
    /// `plan` is sealed, and `is_sized` if it was made for a message size.
    pub fn new(plan: &Plan, is_sized: bool, tickets: u32) -> Result<Self, PlanError> {
        let site = plan.site();
        let size = is_sized.then(|| plan.message_bytes());
        let rival_databases = site.databases().max(2);
        let load = |scheme: Scheme, users: u32| -> Result<f64, PlanError> {
            let site = Site::new(site.messages(), users, rival_databases)?;
            Ok(Plan::new(site, scheme, plan.memory().into(), size)?.load().to_f64())
        };
        let sealed_load = plan.load().to_f64();
        let rival_load = load(Scheme::Best, site.users())?;
        let pass = f64::from(site.messages()) / f64::from(tickets);
        let saving = Some(rival_load - sealed_load).filter(|&saving| saving > 0.0);
        let pays = |users: u32| match (load(Scheme::Sealed, users), load(Scheme::Best, users)) {
            (Ok(sealed), Ok(rival)) => sealed + pass < rival,
            _ => false,
        };
        Ok(Self {
            tickets,
            load_with_pass: sealed_load + pass,
            load_with_own_passes: sealed_load + pass * f64::from(site.users()),
            rival_load,
            rival_databases,
            pays_from_tickets: saving
                .map(|saving| (f64::from(site.messages()) / saving) as u64 + 1),
            pays_from_users: first_that(pays),
        })
    }
}

fn first_that(pays: impl Fn(u32) -> bool) -> Option<u32> {
    let mut high = (0..=limits::USERS.ilog2()).map(|bits| 1 << bits).find(|&users| pays(users))?;
    let mut low = high / 2;
    while high - low > 1 {
        let middle = (low + high) / 2;
        if pays(middle) { high = middle } else { low = middle }
    }
    Some(high)
}
