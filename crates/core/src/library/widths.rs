//! How many consecutive messages a request may ask for. The databases see that number, so a library
//! allows only a few.

/// No size class or width is made for fewer files, so that each file hides among at least so many.
pub const CLASS_FILES: usize = 32;

/// A set of powers of two, as their sum.
#[derive(Clone, Copy)]
pub struct Widths(pub(crate) u32);

impl Widths {
    /// Every request is for one message.
    pub(crate) const ONE: Self = Self(1);

    /// The widths for files with these numbers of pieces. Each number is rounded up to a power of
    /// two. The largest is kept, and a further one once enough files use the one above it and enough
    /// are left.
    pub fn choose(pieces: impl Iterator<Item = u32>) -> Self {
        let mut files_by_power = [0; u32::BITS as usize];
        for count in pieces {
            files_by_power[count.next_power_of_two().ilog2() as usize] += 1;
        }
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
