//! An open connection: noticing when it stalls, and saying what went wrong on it.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mupir_core::ManifestError;
use tokio::time::timeout;
use tonic::body::Body;
use tonic::codegen::http::{Response, StatusCode};
use tonic::{Code, Status};
use tower::util::MapResponse;

use crate::patience::STEPS;
use crate::progress::Progress;
use crate::socket::Observer;
use crate::tls;

/// Fewer bytes than this may be pings alone, which are no progress.
const PROGRESS_BYTES: u64 = 1024;
/// A call gets the timeout once more for each so many bytes that it sends, up to a limit.
const UPLOAD_BYTES: usize = 16 << 10;
const MOST_EXTRA_TIMEOUTS: usize = 30;
/// A TLS server answers plain text with an alert, which is shorter than this.
const ALERT_BYTES: u64 = 32;

/// The most bytes that are kept of a text that a peer chose. A coordinator passes such texts on in
/// a header, where a long one would break the user's connection.
const FOREIGN_TEXT_BYTES: usize = 1024;

/// What gRPC clients are made from.
pub type Channel = MapResponse<tonic::transport::Channel, fn(Response<Body>) -> Response<Body>>;

/// One TCP connection. It never reconnects, so each request reaches the server that was checked.
#[derive(Clone)]
pub struct Connection {
    /// For making gRPC clients.
    pub channel: Channel,
    /// The other end.
    pub peer: SocketAddr,
    /// This end.
    pub local: SocketAddr,
    pub(crate) progress: Arc<Progress>,
    pub(crate) timeout: Duration,
    pub(crate) alert: Option<Alert>,
}

/// What went wrong between us and a server.
#[derive(Debug, Clone, thiserror::Error)]
#[allow(missing_docs)]
pub enum LinkError {
    #[error("it is not on loopback, so it needs TLS; drop http://, or allow plain text")]
    Insecure,
    #[error("it is unreachable ({0}); check the address, and that it is running")]
    Unreachable(Arc<io::Error>),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("it timed out, with nothing sent for {0:?}; check it, or raise the timeout")]
    Stalled(Duration),
    #[error(
        "it timed out, with only {0} bytes a second; check it and its link, or raise the timeout"
    )]
    Trickle(u64),
    #[error("it was far slower than the other databases; check it, or raise the timeout")]
    Slow,
    #[error(
        "it timed out, with a round unfinished after {0:?}; check it and its link, lower the rate, or raise the timeout"
    )]
    Overdue(Duration),
    #[error("the connection was lost ({0}); check that it is running")]
    Lost(String),
    /// It ended as one does whose two ends disagree about TLS, so another try would end the same way.
    #[error("the connection was lost ({0}); check that it is running, and {1}")]
    Mismatched(String, &'static str),
    #[error(transparent)]
    Manifest(ManifestError),
    #[error("it refused: {}", foreign_text(.0.message()))]
    Refused(Box<Status>),
    #[error("it broke the protocol, with {0}; check that it is the right mupir server")]
    Protocol(&'static str),
    #[error(
        "the others contradict its answer; it may be honest, if more of them lied than the spare ones make up for"
    )]
    Contradicted,
    #[error(
        "it is too old for {purpose}, since it runs mupir {release}; ask its operator to upgrade"
    )]
    TooOld { purpose: &'static str, release: String },
    #[error(
        "it broke the protocol, with an unknown service; check which servers are databases and which a coordinator"
    )]
    UnknownService,
}

/// An error that may come from a link.
pub trait LinkCause: std::fmt::Display {
    /// What went wrong on the link, if that is the cause.
    fn link(&self) -> Option<&LinkError>;

    /// Whether the same request might work later. After a failed check it never is.
    fn is_transient(&self) -> bool {
        self.link().is_some_and(LinkError::is_transient)
    }

    /// Whether to go back to the same server. One that stalled or trickled has had its time.
    fn is_cut(&self) -> bool {
        self.is_transient()
            && !matches!(self.link(), Some(LinkError::Stalled(_) | LinkError::Trickle(_)))
    }

    /// Whether nothing came, which may be the fault of that one connection.
    fn is_stall(&self) -> bool {
        matches!(self.link(), Some(LinkError::Stalled(_)))
    }
}

impl Connection {
    /// Waits for a call or a message for as long as bytes keep moving on this connection, however slow
    /// the link. One that is known to be silent is not waited for again.
    pub async fn wait<T>(
        &self,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, LinkError> {
        let mut call = pin!(call);
        let mut before = self.progress.moved();
        let mut latest = before;
        let mut steps = if self.progress.is_silent() { STEPS } else { 0 };
        let mut silent_steps = 0;
        while steps < STEPS {
            if let Ok(result) = timeout(self.timeout / STEPS, &mut call).await {
                return result.map_err(|status| self.classify(status));
            }
            let moved = self.progress.moved();
            silent_steps = if moved == latest { silent_steps + 1 } else { 0 };
            latest = moved;
            steps += 1;
            if moved - before >= PROGRESS_BYTES {
                (before, steps) = (moved, 0);
            }
        }
        // The last of what was on its way may have come in the first step.
        if silent_steps >= STEPS - 1 && latest > 0 && self.progress.note_silence() {
            tracing::warn!(peer = %self.peer, limit = ?self.timeout, "a connection has gone silent");
        }
        Err(LinkError::Stalled(self.timeout))
    }

    /// The same connection, for a call that sends `bytes`. They may sit in buffers on a slow way
    /// up, where their progress cannot be seen, so the call gets more time.
    pub fn sending(&self, bytes: usize) -> Self {
        self.with_extra_timeouts((bytes / UPLOAD_BYTES).min(MOST_EXTRA_TIMEOUTS) as u32)
    }

    /// The same connection, for a call that may stay silent for `extra` more timeouts.
    pub fn with_extra_timeouts(&self, extra: u32) -> Self {
        Self { timeout: self.timeout.saturating_mul(1 + extra), ..self.clone() }
    }

    fn classify(&self, status: Status) -> LinkError {
        if let Some(alert) = self.alert.as_ref().and_then(|alert| alert.0.get()) {
            return LinkError::Tls(alert.clone());
        }
        match status.code() {
            Code::Unimplemented => LinkError::UnknownService,
            _ if status.source().is_none() => LinkError::Refused(Box::new(status)),
            _ if self.alert.is_none() && self.progress.received() < ALERT_BYTES => {
                LinkError::Mismatched(
                    root_cause(&status),
                    "if it uses TLS, write https:// or name the CA",
                )
            }
            _ => LinkError::Lost(root_cause(&status)),
        }
    }
}

impl LinkError {
    /// Whether the server has sent something wrong.
    pub fn is_failed_check(&self) -> bool {
        match self {
            Self::Protocol(_) | Self::Contradicted | Self::Manifest(_) => true,
            Self::Refused(status) => status.code() == Code::DataLoss,
            _ => false,
        }
    }

    /// Whether the same request might work later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_)
            | Self::Stalled(_)
            | Self::Trickle(_)
            | Self::Slow
            | Self::Overdue(_)
            | Self::Lost(_)
            | Self::Mismatched(..) => true,
            Self::Refused(status) => matches!(
                status.code(),
                Code::Unavailable
                    | Code::ResourceExhausted
                    | Code::Aborted
                    | Code::DeadlineExceeded
                    | Code::Cancelled
                    | Code::Internal
                    | Code::Unknown
            ),
            _ => false,
        }
    }
}

/// In TLS 1.3 a server refuses a client's certificate after the client's handshake has ended, and
/// the HTTP/2 layers above drop the reason. This keeps it.
#[derive(Clone, Default)]
pub(crate) struct Alert(Arc<OnceLock<String>>);

impl Observer for Alert {
    fn read(&self, result: Result<usize, &io::Error>) {
        if let Some(reason) = result.err().and_then(tls::explain) {
            self.0.get_or_init(|| reason);
        }
    }
}

pub(crate) fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| foreign_text(&error.to_string()), root_cause)
}

/// A text that a peer chose, cut to a bounded length and kept to one line.
pub fn foreign_text(text: &str) -> String {
    let fits =
        |(start, character): &(usize, char)| start + character.len_utf8() <= FOREIGN_TEXT_BYTES;
    let kept = text.char_indices().take_while(fits).map(|(_, character)| character);
    kept.map(|character| if character.is_control() { ' ' } else { character }).collect()
}

/// Turns an HTTP error, which only a proxy or another kind of server sends, into a gRPC status.
pub(crate) fn explain_http(response: Response<Body>) -> Response<Body> {
    let http = response.status();
    let (code, advice) = match http {
        _ if http.is_success() || response.headers().contains_key("grpc-status") => {
            return response;
        }
        StatusCode::NOT_FOUND => return response,
        StatusCode::PAYLOAD_TOO_LARGE => {
            (Code::OutOfRange, "raise that proxy's limit on the size of a request")
        }
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => {
            (Code::Unavailable, "try again later")
        }
        _ if http.is_server_error() => (Code::Unavailable, "check the server behind that proxy"),
        _ => (Code::PermissionDenied, "have that proxy pass gRPC calls on, or go around it"),
    };
    Status::new(code, format!("a proxy answered HTTP {http}; {advice}")).into_http()
}
