//! All that a coordinator is told of a call, and what its refusal of one means.

use mupir_core::Plan;
use mupir_core::internal::{Bitmap, ClassId, Run};
use mupir_rounds::{Call, Misfit, Runs};
use mupir_wire::internal::{LinkCause, LinkError, REVISION};
use mupir_wire::pb;

use crate::error::Error;

/// The message for `call`. Of a sealed request, it has only the selectors.
pub(super) fn wants(call: &Call, listens: bool) -> pb::Wants {
    let mut classes: Vec<pb::Want> = Vec::new();
    let mut piece = 0;
    for (&class, plan) in &call.plans {
        let runs: Vec<Run> =
            call.runs.iter().filter(|one| one.0 == class).map(|one| one.1).collect();
        let is_wide = runs.iter().any(|run| run.width > 1);
        let mut want = pb::Want { class, plan: plan.to_bytes().into(), ..Default::default() };
        for run in runs {
            match call.sealed.get(piece) {
                Some(selectors) => want.selectors.push(selectors.bytes().clone()),
                None => want.messages.push(run.first),
            }
            if is_wide {
                want.widths.push(run.width);
            }
            piece += run.width as usize;
        }
        classes.push(want);
    }
    pb::Wants {
        user: call.user,
        library_id: call.library.0.to_vec().into(),
        classes,
        listens,
        revision: REVISION,
        client: call.client,
        steady: call.is_steady,
        passive: call.is_passive,
        filler: call.is_filler,
    }
}

/// The message that a client sends if `user` asks for `runs` of a library that is only studied. Under a
/// sealed plan, each run is one message, and has its selectors in `sealed`.
pub fn wants_for(plan: &Plan, user: u32, runs: &[Run], sealed: Vec<Bitmap>) -> pb::Wants {
    let ClassId { library, index } = ClassId::NONE;
    let mut all = Runs::default();
    for &run in runs {
        all.push(index, run);
    }
    let call = Call {
        user,
        client: 0,
        library,
        plans: [(index, plan.clone())].into(),
        runs: all.into(),
        sealed: sealed.into(),
        takes_turns: true,
        is_steady: false,
        is_passive: false,
        is_filler: false,
    };
    wants(&call, true)
}

/// What a coordinator's refusal names, if anything.
pub(super) fn misfit(error: &Error) -> Option<Misfit> {
    let LinkError::Refused(status) = error.link()? else { return None };
    Misfit::from_word(status.metadata().get(Misfit::KEY)?.to_str().ok()?)
}
