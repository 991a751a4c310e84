//! Which plans can send their selectors as keys.

use crate::plan::class_plan::Plan;
use crate::plan::error::PlanError;
use crate::plan::point::Point;
use crate::query::encoding::{Queries, QuerySize};

/// A key comes in a pair, with one for each database.
const KEY_DATABASES: u32 = 2;

#[doc(hidden)]
impl Plan {
    /// Fails with the reason, unless `queries` can carry all its selectors.
    pub fn check_queries(&self, queries: Queries) -> Result<(), PlanError> {
        if queries == Queries::Bits {
            return Ok(());
        }
        if self.is_sealed() {
            let reason = "the selectors of the sealed scheme come from tickets; use --queries bits";
            return Err(PlanError::Keys(reason.to_owned()));
        }
        let databases = self.site().databases;
        if databases != KEY_DATABASES {
            return Err(PlanError::Keys(format!(
                "they need exactly 2 databases, and this site has {databases}; use --queries bits"
            )));
        }
        for part in self.parts() {
            let code = part.point.code;
            if code.has_selectors() && !code.has_keys() {
                return Err(PlanError::Keys(format!(
                    "they need the compact code, and this plan has the {code} code; plan it with \
                     --scheme compact, or use --queries bits"
                )));
            }
        }
        Ok(())
    }

    /// Bytes of selectors for one database, when each user asks for one message.
    pub fn selector_bytes(&self, queries: Queries) -> u64 {
        let mut bytes = 0;
        for part in self.parts() {
            let size = part.point.query_size();
            bytes += size.bytes(part.point.encoding(queries, size));
        }
        bytes
    }
}

impl Point {
    /// How a query of `size` is sent if `queries` are asked for. It follows from public sizes alone.
    pub(crate) fn encoding(&self, queries: Queries, size: QuerySize) -> Queries {
        let can_have_keys = self.code.has_keys() && self.site.databases == KEY_DATABASES;
        if queries == Queries::Keys && can_have_keys { size.shorter() } else { Queries::Bits }
    }
}
