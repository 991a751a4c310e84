//! How many consecutive messages a request may ask for. The databases see that number, so a library
//! allows only a few.

/// No size class or width is made for fewer files, so that each file hides among at least so many.
pub const CLASS_FILES: usize = 32;

/// A set of powers of two, as their sum.
#[derive(Clone, Copy)]
pub struct Widths(pub(crate) u32);

/// For each power of two, how many files have a number of pieces that rounds up to it.
#[derive(Clone, Default)]
pub struct PieceCounts(pub(crate) [u32; u32::BITS as usize]);

impl PieceCounts {
    /// Counts a file of so many `pieces`.
    pub fn add(&mut self, pieces: u32) {
        self.0[pieces.next_power_of_two().ilog2() as usize] += 1;
    }

    /// Each power of two that some files round up to, with their number.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        (0..u32::BITS).map(|power| 1 << power).zip(self.0).filter(|&(_, files)| files > 0)
    }
}

impl Widths {
    /// Every request is for one message.
    pub(crate) const ONE: Self = Self(1);

    /// The widths for files with these numbers of pieces. Each number is rounded up to a power of
    /// two. The largest is kept, and a further one once enough files use the one above it and enough
    /// are left.
    pub fn choose(pieces: impl Iterator<Item = u32>) -> Self {
        let mut counts = PieceCounts::default();
        for count in pieces {
            counts.add(count);
        }
        Self::of(&counts)
    }

    pub(crate) fn of(counts: &PieceCounts) -> Self {
        let files_by_power = counts.0.map(|files| files as usize);
        let mut widths = 0;
        let mut above = 0;
        let mut left: usize = files_by_power.iter().sum();
        for (power, &files) in files_by_power.iter().enumerate().rev() {
            if files > 0 && (widths == 0 || above.min(left) >= CLASS_FILES) {
                widths |= 1 << power;
                above = 0;
            }
            above += files;
            left -= files;
        }
        Self(widths)
    }

    /// The widths in ascending order. None is more than the library's number of `messages`.
    pub fn list(self, messages: u32) -> Vec<u32> {
        let powers = (0..u32::BITS).map(|power| 1 << power).filter(|width| self.0 & width != 0);
        let mut widths: Vec<u32> = powers.map(|width| messages.min(width)).collect();
        widths.dedup();
        widths
    }
}
