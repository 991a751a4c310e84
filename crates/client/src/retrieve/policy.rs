//! What the pace of the rounds lets a fetch do. It is all that differs between the two paces.

use crate::options::{Pace, Steady};

/// Under steady rounds, a call of a stream is for what the databases send in one window, up to this.
const LARGEST_CALL_BYTES: u64 = 4 << 20;

/// The rules of privacy for one fetch.
#[derive(Clone, Copy)]
pub(crate) enum Policy {
    /// The databases see each request, so none may depend on a demand or on what became of another.
    OnDemand,
    /// They see no request.
    Steady(Steady),
}

impl Policy {
    /// Whether requests are rounded up to the library's widths, and their count to a power of two.
    pub(crate) fn rounds_up(self) -> bool {
        matches!(self, Self::OnDemand)
    }

    /// Whether a fetch goes on after its caller has left, since an early stop would show.
    pub(crate) fn outlives_caller(self) -> bool {
        matches!(self, Self::OnDemand)
    }

    /// Whether a fetch goes on after an outage or an update, and asks only for what it still lacks.
    pub(crate) fn goes_on(self) -> bool {
        matches!(self, Self::Steady(_))
    }

    /// Whether a message that has come already saves a request.
    pub(crate) fn reuses_messages(self) -> bool {
        matches!(self, Self::Steady(_))
    }

    /// Whether a page of the index may be retrieved. On demand, the round after it would show a hit.
    pub(crate) fn looks_up(self) -> bool {
        matches!(self, Self::Steady(_))
    }

    /// Whether a request starts the clock or keeps it running, which the databases see.
    pub(crate) fn lingers(self) -> bool {
        matches!(self, Self::Steady(Steady { linger: Some(_), .. }))
    }

    /// About how many bytes a stream asks for in one call, unless it must ask for all at once.
    pub(crate) fn call_bytes(self) -> Option<u64> {
        let Self::Steady(Steady { bits_per_second, window, .. }) = self else { return None };
        let in_window = (bits_per_second / 8) as f64 * window.as_secs_f64();
        Some((in_window as u64).min(LARGEST_CALL_BYTES))
    }
}

impl From<Pace> for Policy {
    fn from(pace: Pace) -> Self {
        match pace {
            Pace::OnDemand { .. } => Self::OnDemand,
            Pace::Steady(steady) => Self::Steady(steady),
        }
    }
}
