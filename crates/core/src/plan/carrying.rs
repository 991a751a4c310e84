//! What one class's plan keeps when its library changes.

use crate::array::family::{Array, Family};
use crate::fraction::{Fraction, ratio, whole};
use crate::library::class::ClassSize;
use crate::plan::class_plan::Plan;
use crate::plan::memory::Memory;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::plan::site::Site;

#[doc(hidden)]
impl Plan {
    /// Its memory, as a share of any library.
    pub(crate) fn memory_share(&self) -> Memory {
        Memory::share(Fraction(&self.memory.0 / whole(self.site().messages)))
    }

    /// The array that it was given, if it was.
    pub fn given_array(&self) -> Option<&Array> {
        for Part { point, .. } in &self.parts {
            let array = point.layout.array();
            let is_listed = matches!(array.family(), Family::Listed(_));
            if is_listed && point.code.rules().own_array().is_none() {
                return Some(array);
            }
        }
        None
    }

    /// The plan for `class` in which a cache holds the same bytes of each message, if there is one.
    pub(crate) fn with_same_segments(&self, class: ClassSize) -> Option<Self> {
        if self.message_bytes() != class.message_bytes {
            return None;
        }
        let site = self.site().with_messages(class.messages).ok()?;
        let parts = self.parts.iter().map(|part| carry(part, site)).collect::<Option<_>>()?;
        let memory = Fraction(&self.memory.0 * ratio(class.messages, self.site().messages));
        Some(Self { memory, parts, sealed: self.sealed })
    }
}

/// The part at `site` in which a cache holds the same bytes of each message as in `old`.
fn carry(old: &Part, site: Site) -> Option<Part> {
    let point = Point::new(site, old.point.code, old.point.layout.array().clone()).ok()?;
    let offset = old.segment.offset();
    let length = old.segment.length();
    if point.code.sends_every_message() {
        // Nothing is cached, so its packets may change with K.
        return Some(Part::sized(point, offset, length));
    }
    Part::new(point, offset, length, old.segment.packet_bytes())
        .filter(|part| part.segment == old.segment)
}
