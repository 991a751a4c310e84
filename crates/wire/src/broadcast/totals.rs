//! What a broadcaster has sent.

/// What a broadcaster has sent since it was opened, or what one transfer sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    /// All datagrams.
    pub datagrams: u64,
    /// Those of them that made up for a loss.
    pub repairs: u64,
    /// The bytes of all datagrams, with their Ethernet, IP and UDP headers.
    pub bytes: u64,
    /// The listeners that were told to fall back, or left.
    pub fallbacks: u64,
}

impl Totals {
    pub(super) fn add(&mut self, other: Self) {
        self.datagrams += other.datagrams;
        self.repairs += other.repairs;
        self.bytes += other.bytes;
        self.fallbacks += other.fallbacks;
    }
}
