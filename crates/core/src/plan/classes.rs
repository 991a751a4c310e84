//! Plans for the size classes of a library, and for a library that has changed.

use crate::array::family::{Array, Family};
use crate::code::coding::Code;
use crate::fraction::{Fraction, ratio, whole};
use crate::library::class::ClassSize;
use crate::plan::candidates::Search;
use crate::plan::error::PlanError;
use crate::plan::memory::Memory;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::plan::site_plan::Plan;

impl Search {
    /// A plan for each of `classes`, whatever messages the search itself is for. A cache holds the
    /// same share of each, and a memory in messages counts those of the first.
    pub fn plans(&self, classes: &[ClassSize], memory: &Memory) -> Result<Vec<Plan>, PlanError> {
        let bytes = classes.iter().map(|class| class.bytes()).fold(0, u64::saturating_add);
        let memory = match classes {
            [first, _, ..] => memory.to_share(bytes, first.message_bytes)?,
            _ => memory.clone(),
        };
        let plan = |class: &ClassSize| {
            let site = self.site.with_messages(class.messages)?;
            let search = Self { site, message_bytes: Some(class.message_bytes), ..self.clone() };
            Plan::search(&search, &memory)
        };
        classes.iter().map(plan).collect()
    }
}

#[doc(hidden)]
impl Plan {
    /// Its memory, as a share of any library.
    pub fn memory_share(&self) -> Memory {
        Memory::share(Fraction(&self.memory.0 / whole(self.site().messages)))
    }

    /// The array that it was given, if it was.
    pub fn given_array(&self) -> Option<&Array> {
        let is_given = |part: &&Part| {
            part.point.code != Code::Cia
                && matches!(part.point.layout.array().family(), Family::Listed(_))
        };
        self.parts.iter().find(is_given).map(|part| part.point.layout.array())
    }

    /// The plan for `class` in which a cache holds the same bytes of each message, if there is one.
    pub fn carried_to(&self, class: ClassSize) -> Option<Self> {
        let site = self.site().with_messages(class.messages).ok()?;
        let carry = |Part { point: old, segment }: &Part| {
            let point = Point::new(site, old.code, old.layout.array().clone()).ok()?;
            let offset = segment.offset();
            let length = segment.length();
            if point.code == Code::Broadcast {
                // Nothing is cached, so its packets may change with K.
                return Some(Part::sized(point, offset, length));
            }
            Part::new(point, offset, length, segment.packet_bytes())
                .filter(|part| part.segment == *segment)
        };
        let parts = self.parts.iter().map(carry).collect::<Option<Vec<Part>>>()?;
        let memory = Fraction(&self.memory.0 * ratio(class.messages, self.site().messages));
        (self.message_bytes() == class.message_bytes).then_some(Self {
            memory,
            parts,
            sealed: self.sealed,
        })
    }
}
