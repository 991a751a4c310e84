//! The gateway's short pages: those for failures, and the one that other sites get.

use hyper::header::{ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use hyper::http::request::Parts as Request;
use hyper::{StatusCode, Uri};

use crate::advice::Advice;
use crate::html::{HTML, for_operator, head};
use crate::response::{Failure, Response, set, whole};

/// The status page is the top folder with this query, so it hides no name of any library.
pub(crate) const STATUS_QUERY: &str = "status";

pub(crate) fn is_status(uri: &Uri) -> bool {
    uri.path() == "/" && uri.query() == Some(STATUS_QUERY)
}

/// The answer to whatever another site asks, which so learns nothing and starts no round. The empty
/// link leads to the page's own address, in a request that comes from this site. It has no id, by
/// which a fragment could focus it for a key that is held down.
pub(crate) fn for_other_sites() -> Response {
    let page = head("Another site sent you here")
        + "<p>This is a mupir gateway, and it has looked nothing up. The site that sent you could \
           use this visit to test what you have read, so go on only if you meant to open the \
           address above.\n<p><a href=\"\">Open this address</a>\n<script>\n"
        + include_str!("onward.js")
        + "</script>\n";
    let mut response = whole(StatusCode::FORBIDDEN, HTML, page);
    let policy = "default-src 'unsafe-inline' data:; frame-ancestors 'none'";
    set(&mut response, CONTENT_SECURITY_POLICY, policy);
    set(&mut response, CACHE_CONTROL, "no-store");
    response
}

/// Whether a browser is to show the response.
pub(crate) fn is_wanted(request: &Request) -> bool {
    let accepted = request.headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    accepted.is_some_and(|types| types.contains("text/html"))
}

/// What a reader sees of a `failure`. It never reloads by itself, so only the reader decides to ask again.
pub(crate) fn for_failure(failure: &Failure) -> Response {
    let Advice { title, cause, remedy } = failure.advice();
    let page = head(title)
        + &format!("<p>{cause}\n<p><strong>{}</strong>\n", remedy.text())
        + &format!(
            "<p><a href=\"/\">Top of the library</a> &middot; <a href=\"/?{STATUS_QUERY}\">Status</a>\n"
        )
        + &for_operator(&failure.to_string());
    failure.response(HTML, page)
}
