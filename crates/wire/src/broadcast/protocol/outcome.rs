//! How a transfer ends for one listener.

use crate::pb;
use crate::pb::notice::Reason;

/// How a transfer ended for one listener, as the sender sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// The listener has the whole stream.
    Done,
    /// The listener needs the rest by other means.
    FellBack {
        /// Why it was dropped.
        reason: Fallback,
        /// It has at least this many bytes from the start of the stream.
        confirmed: u64,
    },
}

/// Why a listener does not get the whole stream from the broadcast.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Fallback {
    #[error(
        "no datagram arrived; look for a firewall that drops UDP, a switch with IGMP snooping and \
         no querier, a router on the way, or Wi-Fi"
    )]
    Deaf,
    #[error("the listener joined too late; check its load and its link to the sender")]
    Late,
    #[error(
        "too many datagrams were lost; lower the broadcast rate, raise the listener's net.core.rmem_max, or use a wired link"
    )]
    Lossy,
    #[error("the listener stalled or fell far behind; check its load, its disk and its link")]
    Slow,
    #[error(
        "the listener reported datagrams that were never sent; another one may be forging them"
    )]
    Confused,
    #[error("the listener left")]
    Left,
    #[error("the sender stopped the broadcast; its log says why")]
    Stopped,
    #[error("the offer has {0}; run the same release on both sides")]
    Offer(&'static str),
    #[error("{0}")]
    Socket(String),
}

impl From<&Fallback> for pb::Notice {
    fn from(fallback: &Fallback) -> Self {
        let reason = match fallback {
            Fallback::Deaf => Reason::Deaf,
            Fallback::Late => Reason::Late,
            Fallback::Lossy => Reason::Lossy,
            Fallback::Slow => Reason::Slow,
            Fallback::Confused => Reason::Confused,
            Fallback::Stopped => Reason::Stopped,
            Fallback::Left | Fallback::Offer(_) | Fallback::Socket(_) => Reason::Left,
        };
        Self { reason: reason.into() }
    }
}

impl From<pb::Notice> for Fallback {
    fn from(notice: pb::Notice) -> Self {
        match notice.reason() {
            Reason::Deaf => Self::Deaf,
            Reason::Late => Self::Late,
            Reason::Lossy => Self::Lossy,
            Reason::Slow => Self::Slow,
            Reason::Confused => Self::Confused,
            Reason::Stopped => Self::Stopped,
            Reason::Left => Self::Left,
        }
    }
}
