//! Keeping other sites out of the gateway, and the library's pages in it.

use std::net::IpAddr;

use hyper::header::{HOST, HeaderValue, ORIGIN};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Version};

use crate::response::{Failure, Response};
use crate::settings::Settings;

/// A response has each of these, unless it has a stricter value of its own.
const PROTECTIONS: [(&str, &str); 8] = [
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
    // With that, it isolates a page, which may then share memory with its workers.
    ("cross-origin-embedder-policy", "require-corp"),
    // A browser asks before it uses its copy, which costs no round, so it never mixes libraries.
    ("cache-control", "private, no-cache"),
];

/// The values of `Connection-Allowlist`, which covers what a content security policy does not, such
/// as links, preconnects and WebRTC. A folder's redirect needs the parameter, and stays on this site.
const GATEWAY_ONLY: &str = "(response-origin);redirects=allow";
/// Leaving the header out would allow WebRTC, and would leave the old value on a browser's copies.
const ANY_SITE: &str = "(response-origin \"*://*:*\");redirects=allow";

/// Who made a request.
pub(crate) enum Sender {
    /// The reader, or one of the library's pages.
    Reader,
    OtherSite,
}

/// Who made a `request` that came in at the address `local`, unless it is refused outright. The gateway's
/// certificate is for the `certified` names.
pub(crate) fn admit(
    request: &Parts,
    local: IpAddr,
    certified: &[String],
    settings: &Settings,
) -> Result<Sender, Failure> {
    let authority = authority(request)?;
    if !is_ours(authority.host(), local, settings.hosts.iter().chain(certified)) {
        return Err(Failure::Host);
    }
    if is_cross_site(&request.headers, &settings.origin(&authority)) {
        return Ok(Sender::OtherSite);
    }
    // It would outlive its library, and could answer in place of any page, even the status page.
    if request.headers.contains_key("service-worker") {
        return Err(Failure::ServiceWorker);
    }
    Ok(Sender::Reader)
}

/// The host and the port that `request` is for. Only HTTP/1.0 may leave them out, and no browser does.
pub(crate) fn authority(request: &Parts) -> Result<Authority, Failure> {
    let in_header = match Vec::from_iter(request.headers.get_all(HOST))[..] {
        [] if request.version == Version::HTTP_10 => Authority::from_static("localhost"),
        [only] if !only.as_bytes().contains(&b'@') => {
            Authority::try_from(only.as_bytes()).or(Err(Failure::HostHeader))?
        }
        _ => return Err(Failure::HostHeader),
    };
    Ok(request.uri.authority().cloned().unwrap_or(in_header))
}

pub(crate) fn protect(response: &mut Response, settings: &Settings) {
    let allowlist = if settings.allows_outside_links { ANY_SITE } else { GATEWAY_ONLY };
    for (name, value) in PROTECTIONS.into_iter().chain([("connection-allowlist", allowlist)]) {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
}

/// Any other name could be one that a site has pointed at this machine. The port may have been
/// forwarded, and so says nothing.
fn is_ours<'a>(host: &str, local: IpAddr, mut hosts: impl Iterator<Item = &'a String>) -> bool {
    let host = host.trim_end_matches('.');
    let address = |host: &str| host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let is_same = |other: &str| {
        host.eq_ignore_ascii_case(other.trim_end_matches('.'))
            || address(host).is_some_and(|ip| address(other) == Some(ip))
    };
    address(host).is_some_and(|address| address.is_loopback() || address == local.to_canonical())
        || is_same("localhost")
        || hosts.any(|allowed| is_same(allowed))
}

/// Another port of this machine is another site too.
fn is_cross_site(headers: &HeaderMap, own_origin: &str) -> bool {
    match headers.get("sec-fetch-site") {
        Some(site) => site != "same-origin" && site != "none",
        None => headers.get(ORIGIN).is_some_and(|origin| origin != own_origin),
    }
}
