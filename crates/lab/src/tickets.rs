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
        let sealed_load = plan.load().to_f64();
        let rival_load = load_for(plan, is_sized, Scheme::Best, site.users())?;
        let pass = f64::from(site.messages()) / f64::from(tickets);
        let mut pays_from_tickets = None;
        if sealed_load < rival_load {
            let saving = rival_load - sealed_load;
            pays_from_tickets = Some((f64::from(site.messages()) / saving) as u64 + 1);
        }
        Ok(Self {
            tickets,
            load_with_pass: sealed_load + pass,
            load_with_own_passes: sealed_load + pass * f64::from(site.users()),
            rival_load,
            rival_databases: rival_databases(site),
            pays_from_tickets,
            pays_from_users: fewest_users(|users| pays(plan, is_sized, pass, users)),
        })
    }
}

fn rival_databases(site: Site) -> u32 {
    site.databases().max(2)
}

/// The load of `scheme` for so many `users`, with the library and the memory of `plan`.
fn load_for(plan: &Plan, is_sized: bool, scheme: Scheme, users: u32) -> Result<f64, PlanError> {
    let site = Site::new(plan.site().messages(), users, rival_databases(plan.site()))?;
    let size = is_sized.then(|| plan.message_bytes());
    Ok(Plan::new(site, scheme, plan.memory().into(), size)?.load().to_f64())
}

/// Whether a sealed round of `users` and its part of a `pass` cost less than the rival.
fn pays(plan: &Plan, is_sized: bool, pass: f64, users: u32) -> bool {
    let sealed = load_for(plan, is_sized, Scheme::Sealed, users);
    let rival = load_for(plan, is_sized, Scheme::Best, users);
    matches!((sealed, rival), (Ok(sealed), Ok(rival)) if sealed + pass < rival)
}

fn fewest_users(is_enough: impl Fn(u32) -> bool) -> Option<u32> {
    let mut high = 1;
    while !is_enough(high) {
        high *= 2;
        if u64::from(high) > limits::USERS {
            return None;
        }
    }
    let mut low = high / 2;
    while high - low > 1 {
        let middle = (low + high) / 2;
        if is_enough(middle) { high = middle } else { low = middle }
    }
    Some(high)
}
