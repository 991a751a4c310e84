//! What steady rounds upload, and what to tell an operator whose settings fit them badly.

use std::time::Duration;

use crate::library::id::ClassId;
use crate::limits;
use crate::plan::class_plan::Plan;
use crate::query::encoding::Queries;
use crate::round::schedule::Schedule;
use crate::round::steady::SteadyShape;

/// Links are often this many times slower up than down.
const DOWN_PER_UP: u64 = 4;

impl SteadyShape {
    /// Bytes of selectors that one round of `plan` sends to all databases together.
    pub fn upload_bytes(&self, plan: &Plan, queries: Queries) -> u64 {
        let schedule = Schedule::steady(ClassId::NONE, plan, self.width, limits::USERS as u32, &[]);
        schedule.expect("a plan's group fits a query").with_queries(queries).selector_bytes()
    }

    /// What is amiss with these rounds of `plan`, which were asked to leave every `window`, and the cure.
    pub fn warnings(&self, plan: &Plan, queries: Queries, window: Duration) -> Vec<String> {
        let upload = self.upload_bytes(plan, queries);
        let can_turn_to_keys =
            queries == Queries::Bits && plan.check_queries(Queries::Keys).is_ok();
        let mut warnings = Vec::new();
        if self.is_heavy(upload) {
            let with_keys = self.upload_bytes(plan, Queries::Keys);
            let cure = if !can_turn_to_keys || with_keys == upload {
                "pack the library with a larger --message-size"
            } else if self.is_heavy(with_keys) {
                "use --queries keys, and pack the library with a larger --message-size"
            } else {
                "use --queries keys"
            };
            let percent = (100 * upload).div_ceil(self.answer_bytes.max(1));
            warnings.push(format!(
                "steady rounds upload {percent}% as many bytes as they download; {cure}"
            ));
        }
        if self.period > window {
            let with_keys = if can_turn_to_keys { ", and then use --queries keys" } else { "" };
            warnings.push(format!(
                "steady rounds leave only every {} ms, since the narrowest does not fit a window of {} \
                 ms at this rate; raise --steady, or pack the library with a smaller \
                 --message-size{with_keys}",
                self.period.as_millis(),
                window.as_millis(),
            ));
        }
        warnings
    }

    fn is_heavy(&self, upload_bytes: u64) -> bool {
        DOWN_PER_UP * upload_bytes > self.answer_bytes
    }
}
