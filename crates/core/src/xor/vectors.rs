//! Running a loop with the widest vector instructions that the CPU has.
#![allow(unsafe_code)]

use std::sync::OnceLock;

/// An instruction set. Only [`Vectors::available`] makes one, so the CPU has it.
#[derive(Clone, Copy)]
pub(crate) struct Vectors(Level);

#[derive(Clone, Copy)]
enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// The compiler gives this SSE2 on x86-64 and NEON on AArch64, which those always have.
    Portable,
}

static BEST: OnceLock<Vectors> = OnceLock::new();

/// The instruction set in use.
pub fn kernel_name() -> &'static str {
    Vectors::best().name()
}

/// Makes this process work as a CPU would whose best instruction set is `name`. It is for benchmarks,
/// and fails if this CPU lacks that set or the kernel has already run.
pub fn force_kernel(name: &str) -> bool {
    let named = Vectors::available().into_iter().find(|vectors| vectors.name() == name);
    named.is_some_and(|vectors| BEST.set(vectors).is_ok())
}

impl Vectors {
    #[inline]
    pub(crate) fn best() -> Self {
        *BEST.get_or_init(|| Self::available()[0])
    }

    #[cfg(target_arch = "x86_64")]
    pub(crate) fn is_avx512(self) -> bool {
        matches!(self.0, Level::Avx512)
    }

    /// What this CPU can run, fastest first.
    pub(crate) fn available() -> Vec<Self> {
        let mut levels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            levels.extend(is_x86_feature_detected!("avx512f").then_some(Level::Avx512));
            levels.extend(is_x86_feature_detected!("avx2").then_some(Level::Avx2));
        }
        levels.into_iter().chain([Level::Portable]).map(Self).collect()
    }

    pub(crate) fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            Level::Portable => "portable",
        }
    }

    /// Runs `work`, which is compiled once for each instruction set. For that, it and the functions
    /// that it calls must be `#[inline(always)]`.
    #[inline]
    pub(crate) fn run(self, work: impl FnOnce()) {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f")]
        fn avx512(work: impl FnOnce()) {
            work();
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2")]
        fn avx2(work: impl FnOnce()) {
            work();
        }
        match self.0 {
            // SAFETY: `available` found these instructions on this CPU.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(work) },
            Level::Portable => work(),
        }
    }
}

/// Starts to bring the cache line at `offset` of `bytes` from memory. It may lie past their end.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8], offset: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, which is harmless at any address, and x86-64 has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(bytes.as_ptr().wrapping_add(offset).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (bytes, offset);
}
