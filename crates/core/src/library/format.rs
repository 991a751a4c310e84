//! What a library uses beyond whole, plain files.

const PIECES_BIT: u32 = 1;
const COMPRESSION_BIT: u32 = 2;

/// The settings that a library was packed with, and that its updates keep.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Format {
    /// Whether a file may run on through several messages.
    pub has_pieces: bool,
    /// Whether a file may be stored as a zstd frame.
    pub has_compression: bool,
}

impl Format {
    /// Whether every file is stored as it is, within one message.
    pub fn is_plain(self) -> bool {
        self == Self::default()
    }

    pub(crate) fn to_bits(self) -> u32 {
        u32::from(self.has_pieces) * PIECES_BIT + u32::from(self.has_compression) * COMPRESSION_BIT
    }

    /// Gives `None` if a bit has no meaning.
    pub(crate) fn from_bits(bits: u32) -> Option<Self> {
        let format = Self {
            has_pieces: bits & PIECES_BIT != 0,
            has_compression: bits & COMPRESSION_BIT != 0,
        };
        if format.to_bits() == bits { Some(format) } else { None }
    }
}
