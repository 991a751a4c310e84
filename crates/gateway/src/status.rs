//! The status page.

use std::time::SystemTime;

use hyper::StatusCode;
use mupir_client::internal::Condition;
use mupir_client::{Cache, Signature, StoreStatus, Traffic};

use crate::advice::Advice;
use crate::disclosure::Disclosure;
use crate::html::{HTML, escape, for_operator, head};
use crate::meter::Exchanged;
use crate::response::{Failure, Response, whole};
use crate::units::{size, time};
use crate::updates::Current;

const TITLE: &str = "mupir gateway";

/// What the page shows.
pub(crate) struct Status<'a> {
    pub(crate) disclosure: &'a Disclosure,
    pub(crate) is_halted: bool,
    pub(crate) current: Current,
    pub(crate) condition: Condition,
    pub(crate) cache: Cache,
    pub(crate) signature: Option<Signature>,
    pub(crate) store: Option<StoreStatus>,
    pub(crate) traffic: Vec<Traffic>,
    pub(crate) today: Exchanged,
}

/// The page of a gateway that has not started, for this `reason`.
pub(crate) fn waiting(reason: &str) -> Response {
    let text = "It keeps trying, and serves once it can.";
    let page = head(TITLE) + &notice("Waiting for its servers", text, reason);
    whole(StatusCode::SERVICE_UNAVAILABLE, HTML, page)
}

impl Status<'_> {
    pub(crate) fn page(&self) -> Response {
        let mut page = head(TITLE) + &self.notices();
        page += &format!(
            "<h2>Library</h2><p>It has <a href=\"/\">{} files</a>. Its id is <code>{}</code>.\n",
            self.cache.manifest().files(),
            self.cache.library()
        );
        if let Some(signature) = &self.signature {
            page += &format!("<p>It is signed as {}.\n", escape(&signature.to_string()));
        }
        page += &format!("<h2>Cache</h2><p>{}\n", describe_cache(&self.cache));
        if let Some(store) = self.store {
            page += &format!("<h2>Store</h2><p>{}\n", describe_store(store));
        }
        page += &self.bytes();
        page += &section("What the databases can see", &self.disclosure.servers);
        page += &section("What other sites can learn", &self.disclosure.sites);
        whole(StatusCode::OK, HTML, page)
    }

    /// All that a reader could notice now, the worst first.
    fn notices(&self) -> String {
        let Current { failure, failed_read, checked, .. } = &self.current;
        let mut notices = String::new();
        if self.is_halted {
            let Advice { title, cause, .. } = Advice::HALTED;
            notices += &notice(title, cause, &Failure::Halted.to_string());
        }
        if let Some(trouble) = failure.as_ref().or(failed_read.as_ref()) {
            let Advice { title, cause, remedy } = trouble.advice;
            let age = time(SystemTime::now().duration_since(*checked).unwrap_or_default());
            let text = format!(
                "{cause} {} It may be out of date, and was last known to be current {age} ago.",
                remedy.text()
            );
            notices += &notice(title, &text, &trouble.detail);
        }
        if self.signature.as_ref().is_some_and(Signature::needs_renewal) {
            let text = "Its publisher must renew that, unless this host's clock is wrong.";
            notices += &notice("The library's signature is running out", text, "");
        }
        if let Some(shortfall) = &self.condition.shortfall {
            notices +=
                &notice("The link is slow", "Pages take longer than they should.", shortfall);
        }
        if self.condition.is_updating {
            let text = "The gateway is fetching a new edition, and some pages may wait for it.";
            notices += &notice("An update is under way", text, "");
        }
        if notices.is_empty() { notice("Working", "It knows of no trouble.", "") } else { notices }
    }

    fn bytes(&self) -> String {
        let mut text = format!(
            "<h2>Bytes counted</h2><p>Today (UTC) it has received {} and sent {}. Since it started:\n\
             <table><tr><th>Server<th>Payload<th>Received<th>Sent\n",
            size(self.today.down),
            size(self.today.up)
        );
        for server in &self.traffic {
            text += &format!("<tr><td>{}", escape(&server.address));
            for bytes in [server.payload_bytes, server.wire_bytes_down, server.wire_bytes_up] {
                text += &format!("<td title=\"{bytes} bytes\">{}", size(bytes));
            }
            text += "\n";
        }
        text + "</table>\n"
    }
}

/// The `detail`, if there is any, is for the operator.
fn notice(title: &str, text: &str, detail: &str) -> String {
    format!("<p><strong>{title}.</strong> {text}\n") + &for_operator(detail)
}

fn section(heading: &str, paragraphs: &[String]) -> String {
    let mut section = format!("<h2>{heading}</h2>");
    for paragraph in paragraphs {
        section += &format!("<p>{}\n", html_escape::encode_text(paragraph));
    }
    section
}

fn describe_cache(cache: &Cache) -> String {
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
    let progress = match wanted_bytes {
        0 => format!("It holds {}.", size(stored_bytes)),
        _ => format!(
            "It is {}% full, with {} of {}.",
            percent(stored_bytes, wanted_bytes),
            size(stored_bytes),
            size(wanted_bytes)
        ),
    };
    format!(
        "{progress} It has served {served} of {reads} reads with no round, which is {}%.",
        percent(served, reads)
    )
}
