//! The numbers that a code runs with.

use crate::code::trust::Trust;
use crate::query::lanes::Lanes;
use crate::query::layout::Layout;
use crate::query::rows::Rows;

/// So many messages and databases, in some lanes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scope {
    pub(crate) messages: u32,
    pub(crate) databases: u32,
    pub(crate) trust: Trust,
    /// Only a code with lanes, and messages that are sent whole, have others than the one of width 1.
    pub(crate) lanes: Lanes,
}

impl Scope {
    /// A row for each lane, with all of its messages.
    pub(crate) fn lane_rows(self) -> Rows {
        Rows::Together(0..self.messages, self.lanes)
    }

    /// Packets in one stripe of all messages.
    pub(crate) fn library_packets(self, layout: &Layout) -> u64 {
        u64::from(self.messages) * u64::from(layout.packets())
    }

    /// Bits in one request's selectors, if its rows name each message once.
    pub(crate) fn bits_for_each_message(self, layout: &Layout) -> u64 {
        u64::from(self.messages) * u64::from(layout.column_bits())
    }
}
