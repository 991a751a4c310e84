//! Keeping other sites out of the gateway, and the library's pages in it.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{HOST, HeaderName, ORIGIN};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use crate::response::{Failure, Response, set};

/// Every response has these.
const PROTECTIONS: [(&str, &str); 7] = [
    // A page may run its own scripts, but may load from and submit to the gateway alone.
    (
        "content-security-policy",
        "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; base-uri 'self'; \
         form-action 'self'; frame-ancestors 'self'",
    ),
    ("referrer-policy", "no-referrer"),
    // Looking up the hosts that a page links to would name the page to the resolver.
    ("x-dns-prefetch-control", "off"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    // A site that opens a page in a new window cannot watch it load.
    ("cross-origin-opener-policy", "same-origin"),
    // A browser asks before it uses its copy, which costs no round, so it never mixes libraries.
    ("cache-control", "private, no-cache"),
];

/// Admits a `request` that came in at the address `local`, unless another site made it.
pub(crate) fn admit(request: &Parts, local: IpAddr, hosts: &[String]) -> Result<(), Failure> {
    let in_header = || Authority::try_from(request.headers.get(HOST)?.as_bytes()).ok();
    let authority = request.uri.authority().cloned().or_else(in_header).ok_or(Failure::Host)?;
    if !is_ours(authority.host(), local, hosts) {
        return Err(Failure::Host);
    }
    if is_cross_site(&request.headers, &authority) && !follows_link(&request.headers) {
        return Err(Failure::CrossSite);
    }
    Ok(())
}

pub(crate) fn protect(response: &mut Response) {
    for (name, value) in PROTECTIONS {
        set(response, HeaderName::from_static(name), value);
    }
}

/// Any other name could be one that a site has pointed at this machine. The port may have been
/// forwarded, and so says nothing.
fn is_ours(host: &str, local: IpAddr, hosts: &[String]) -> bool {
    let host = host.trim_end_matches('.');
    let address = |host: &str| host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let is_same = |other: &str| {
        host.eq_ignore_ascii_case(other.trim_end_matches('.'))
            || address(host).is_some_and(|ip| address(other) == Some(ip))
    };
    address(host).is_some_and(|address| address.is_loopback() || address == local.to_canonical())
        || is_same("localhost")
        || hosts.iter().any(|allowed| is_same(allowed))
}

/// Another port of this machine is another site too.
fn is_cross_site(headers: &HeaderMap, authority: &Authority) -> bool {
    match headers.get("sec-fetch-site") {
        Some(site) => site != "same-origin" && site != "none",
        None => headers.get(ORIGIN).is_some_and(|origin| *origin != format!("http://{authority}")),
    }
}

/// Whether a whole window is going to the page, rather than a frame or a prefetch.
fn follows_link(headers: &HeaderMap) -> bool {
    let has = |name: &str, value: &str| headers.get(name).is_some_and(|found| found == value);
    has("sec-fetch-mode", "navigate")
        && has("sec-fetch-dest", "document")
        && !headers.contains_key("sec-purpose")
}
