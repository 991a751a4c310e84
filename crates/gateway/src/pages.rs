//! The gateway's own pages: its status, and the one that other sites get.

use crate::disclosure::Disclosure;
use crate::html::{HTML, escape, head};
use crate::response::{Failure, Response, set, whole};
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use hyper::{StatusCode, Uri};
use mupir_client::{Cache, Signature, StoreStatus, Traffic};

/// The status page is the top folder with this query, so it hides no name of any library.
pub(crate) const STATUS_QUERY: &str = "status";

/// What the status page shows.
pub(crate) struct Status<'a> {
    pub(crate) disclosure: &'a Disclosure,
    pub(crate) is_halted: bool,
    /// Why the last look for a newer library failed.
    pub(crate) failure: Option<String>,
    pub(crate) cache: Cache,
    pub(crate) signature: Option<Signature>,
    pub(crate) store: Option<StoreStatus>,
    pub(crate) traffic: Vec<Traffic>,
}

pub(crate) fn is_status(uri: &Uri) -> bool {
    uri.path() == "/" && uri.query() == Some(STATUS_QUERY)
}

/// The status page of a gateway that has not started, for this `reason`.
pub(crate) fn waiting(reason: &str) -> Response {
    let page = head("mupir gateway")
        + "<p><strong>Waiting for its servers.</strong> It keeps trying, and serves once it can.\n"
        + &format!("<p>{}\n", escape(reason));
    whole(StatusCode::SERVICE_UNAVAILABLE, HTML, page)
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

impl Status<'_> {
    pub(crate) fn page(&self) -> Response {
        let mut page = head("mupir gateway");
        if self.is_halted {
            page += &format!("<p><strong>Halted:</strong> {}.\n", Failure::Halted);
        }
        page += &section("What the databases can see", &self.disclosure.servers);
        page += &section("What other sites can learn", &self.disclosure.sites);
        page += &format!(
            "<h2>Library</h2><p>It has <a href=\"/\">{} files</a>. Its id is <code>{}</code>.\n",
            self.cache.manifest().files(),
            self.cache.library()
        );
        page += &self.signature.as_ref().map(describe_signature).unwrap_or_default();
        if let Some(failure) = &self.failure {
            page += &format!("<p><strong>It may be out of date:</strong> {}\n", escape(failure));
        }
        page += &format!("<h2>Cache</h2><p>{}\n", describe(&self.cache));
        if let Some(store) = self.store {
            page += &format!("<h2>Store</h2><p>{}\n", describe_store(store));
        }
        page +=
            "<h2>Bytes counted</h2><table><tr><th>Server<th>Payload<th>Wire, down<th>Wire, up\n";
        for Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up, .. } in &self.traffic
        {
            page += &format!(
                "<tr><td>{}<td>{payload_bytes}<td>{wire_bytes_down}<td>{wire_bytes_up}\n",
                escape(address)
            );
        }
        whole(StatusCode::OK, HTML, page + "</table>\n")
    }
}

fn section(heading: &str, paragraphs: &[String]) -> String {
    let mut section = format!("<h2>{heading}</h2>");
    for paragraph in paragraphs {
        section += &format!("<p>{}\n", html_escape::encode_text(paragraph));
    }
    section
}

fn describe_signature(signature: &Signature) -> String {
    let warning = match signature.needs_renewal() {
        true => {
            " <strong>Its publisher must renew that, unless this host's clock is wrong.</strong>"
        }
        false => "",
    };
    format!("<p>It is signed as {}.{warning}\n", escape(&signature.to_string()))
}

fn describe(cache: &Cache) -> String {
    let site = cache.plan().site();
    let percent = 100.0 * cache.plan().memory().to_f64() / f64::from(site.messages());
    let user = format!("This is user {} of {}", cache.user(), site.users());
    match percent > 0.0 {
        true => format!("{user}, whose cache holds {percent:.1}% of the library."),
        false => format!("{user}, who caches nothing."),
    }
}

fn describe_store(
    StoreStatus { stored_bytes, wanted_bytes, reads, served, .. }: StoreStatus,
) -> String {
    let percent = |part: u64, whole: u64| (100 * part / whole.max(1)).min(100);
    let megabytes = |bytes: u64| format!("{:.1} MB", bytes as f64 / 1e6);
    let progress = match wanted_bytes {
        0 => format!("It holds {}.", megabytes(stored_bytes)),
        _ => format!(
            "It is {}% full, with {} of {}.",
            percent(stored_bytes, wanted_bytes),
            megabytes(stored_bytes),
            megabytes(wanted_bytes)
        ),
    };
    format!(
        "{progress} It has served {served} of {reads} reads with no round, which is {}%.",
        percent(served, reads)
    )
}
