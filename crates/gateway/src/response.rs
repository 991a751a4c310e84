//! Responses, and the failures that become one.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use http_body_util::StreamBody;
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{ALLOW, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, HeaderName, HeaderValue};
use mupir_client::{Error, ErrorKind};

use crate::advice::Advice;

pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// An error in its body cuts the connection.
pub(crate) type Response =
    hyper::Response<StreamBody<BoxStream<'static, Result<Frame<Bytes>, Error>>>>;

/// Why a request gets no file and no page.
#[derive(thiserror::Error, Debug)]
pub(crate) enum Failure {
    #[error("this gateway does not answer to that host name; use localhost, or pass --allow-host")]
    Host,
    #[error("this certificate is not in the gateway's --allow file; ask its operator to add it")]
    NotAdmitted,
    #[error("a request needs exactly one Host header, with a host and perhaps a port")]
    HostHeader,
    #[error("a library's pages may not install a service worker")]
    ServiceWorker,
    #[error("a library can only be read; use GET or HEAD")]
    Method,
    #[error("the library has no file or folder of that name")]
    NotFound,
    #[error(
        "the library has changed since that version; ask again without If-Match or If-Unmodified-Since"
    )]
    Changed,
    #[error("that range lies outside the file, which has {0} bytes")]
    Range(u64),
    #[error(
        "an answer failed its check, and asking again could show a database what was read; the \
         gateway fetches nothing until it is restarted, so tell the operators first"
    )]
    Halted,
    #[error("the gateway is waiting for its servers, and keeps trying: {0}")]
    Waiting(String),
    #[error(transparent)]
    Client(#[from] Error),
}

impl Failure {
    /// The response for a program.
    pub(crate) fn plain(&self) -> Response {
        self.response(PLAIN_TEXT, format!("mupir: {self}\n"))
    }

    pub(crate) fn advice(&self) -> Advice {
        match self {
            Self::Host | Self::HostHeader => Advice::OTHER_HOST,
            Self::NotAdmitted => Advice::NOT_ADMITTED,
            Self::ServiceWorker | Self::Method | Self::Changed | Self::Range(_) => {
                Advice::UNSUPPORTED
            }
            Self::NotFound => Advice::MISSING,
            Self::Halted => Advice::HALTED,
            Self::Waiting(_) => Advice::STARTING,
            Self::Client(error) => Advice::of(error),
        }
    }

    pub(crate) fn response(&self, media_type: &str, text: String) -> Response {
        let mut response = whole(self.status(), media_type, text);
        match self {
            Self::Method => set(&mut response, ALLOW, "GET, HEAD"),
            Self::Range(length) => set(&mut response, CONTENT_RANGE, format!("bytes */{length}")),
            // A browser that has a worker looks for its update here, and this makes it drop the
            // worker. It keeps its copies of files.
            Self::ServiceWorker => {
                set(&mut response, HeaderName::from_static("clear-site-data"), "\"storage\"");
            }
            _ => {}
        }
        response
    }

    fn status(&self) -> StatusCode {
        match self {
            Self::Host => StatusCode::MISDIRECTED_REQUEST,
            Self::HostHeader => StatusCode::BAD_REQUEST,
            Self::ServiceWorker | Self::NotAdmitted => StatusCode::FORBIDDEN,
            Self::Method => StatusCode::METHOD_NOT_ALLOWED,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::Changed => StatusCode::PRECONDITION_FAILED,
            Self::Range(_) => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::Halted => StatusCode::BAD_GATEWAY,
            Self::Waiting(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Client(error) => match error.kind() {
                ErrorKind::NotFound => StatusCode::NOT_FOUND,
                ErrorKind::Outage | ErrorKind::Stale => StatusCode::SERVICE_UNAVAILABLE,
                ErrorKind::FailedCheck | ErrorKind::Refused => StatusCode::BAD_GATEWAY,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            },
        }
    }
}

pub(crate) fn streamed(
    status: StatusCode,
    parts: impl Stream<Item = Result<Bytes, Error>> + Send + 'static,
) -> Response {
    let mut response = Response::new(StreamBody::new(parts.map_ok(Frame::data).boxed()));
    *response.status_mut() = status;
    response
}

pub(crate) fn empty(status: StatusCode) -> Response {
    streamed(status, stream::empty())
}

pub(crate) fn whole(status: StatusCode, media_type: &str, text: String) -> Response {
    let length = text.len();
    let mut response = streamed(status, stream::iter([Ok(text.into())]));
    set(&mut response, CONTENT_TYPE, media_type);
    set(&mut response, CONTENT_LENGTH, length);
    response
}

/// A name from the library must be percent-encoded first. A value that no header can hold is left out.
pub(crate) fn set(response: &mut Response, name: HeaderName, value: impl ToString) {
    if let Ok(value) = HeaderValue::try_from(value.to_string()) {
        response.headers_mut().insert(name, value);
    }
}
