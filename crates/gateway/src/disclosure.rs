//! What others can still learn about a gateway's readers, in plain words.

use std::time::Duration;

use mupir_client::Pace;

use crate::settings::Settings;

/// Paragraphs of plain text.
pub(crate) struct Disclosure {
    /// What the databases and any coordinator can see. The first paragraph sums it up.
    pub(crate) servers: Vec<String>,
    /// What other sites can learn through the browser.
    pub(crate) sites: Vec<String>,
}

impl Disclosure {
    pub(crate) fn new(settings: &Settings, pace: Pace) -> Self {
        let mut servers = vec![summary(pace, settings.has_coordinator)];
        if let Pace::Steady(steady) = pace {
            servers.extend(steady.linger.map(lingering));
        } else if settings.shows_size {
            servers.push(SHOWN_SIZE.to_owned());
        }
        if settings.is_shared {
            servers.push(SHARED.to_owned());
        }
        let mut sites = vec![ways_out(settings.allows_outside_links), WAYS_IN.to_owned()];
        sites.extend(unchecked_hosts(settings));
        Self { servers, sites }
    }

    /// All of it, with a line for each paragraph.
    pub(crate) fn text(&self) -> String {
        [self.servers.join("\n"), self.sites.join("\n")].join("\n")
    }
}

const SHOWN_SIZE: &str = "Under --show-size, a database sees the size of each read to within a factor of \
    two, so one read names a file whose size few others have.";

const SHARED: &str = "This gateway is shared. Whoever runs it can see all that you read and search \
    for, and other readers can tell from its speed whether someone has read a page lately. The \
    local network sees when and how much you read, and without HTTPS also what.";

const WAYS_IN: &str = "A request from another site gets one constant page. A site can still test \
    whether one page was read each time that you follow the link there, or open an address of that \
    site yourself, which it can redirect here at once or later. At an address off loopback, over \
    plain HTTP, browsers do not say which site made a request, so there the check is off.";

/// The warning for the host names under which other sites are not kept out, if there are any.
pub(crate) fn unchecked_hosts(settings: &Settings) -> Option<String> {
    let mut hosts: Vec<&str> = settings.hosts.iter().map(String::as_str).collect();
    hosts.retain(|host| !gets_fetch_metadata(host));
    if hosts.is_empty() || settings.has_tls {
        return None;
    }
    Some(format!(
        "Under {} (--allow-host) over plain HTTP, the check for other sites is off, even on \
         loopback: any site can start a read and test what was read. Use a name that ends in \
         .localhost, or give it TLS.",
        hosts.join(", ")
    ))
}

/// Over plain HTTP, browsers send it only to the hosts that they know to be this machine.
fn gets_fetch_metadata(host: &str) -> bool {
    let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    last_label.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
}

fn summary(pace: Pace, has_coordinator: bool) -> String {
    let mut text = match pace {
        Pace::Steady(steady) if steady.linger.is_none() => {
            "Rounds are steady. A database sees the same traffic whether or not anyone reads, so \
             it learns neither what is read, nor when, nor how much."
        }
        Pace::Steady(_) => {
            "Rounds are steady, but stop while no one reads. A database does not learn which file \
             a request is for, but it learns roughly when someone is active, and for how long."
        }
        _ => {
            "Rounds leave on demand. A database does not learn which file a request is for, but it \
             sees when and how much is read, and a sequence of sizes can name a page or a package."
        }
    }
    .to_owned();
    if matches!(pace, Pace::OnDemand { skips_absent: true, .. }) {
        text += " It also sees which members of the site ask.";
    }
    text += " Databases that pool their queries learn what is read.";
    text += match pace {
        _ if !has_coordinator => "",
        Pace::Steady(_) => " The site's coordinator learns it too.",
        _ => " The site's coordinator learns it too, unless the cache is sealed.",
    };
    text
}

fn lingering(time: Duration) -> String {
    let time = humantime::format_duration(time);
    format!(
        "Under --linger {time}, a database learns when the clock starts, and in which periods of \
         {time} someone read, so a read that lasts longer than one shows its length. A database \
         that slows rounds can stretch a long read, and one that spoils a page also keeps its \
         images from being asked for."
    )
}

fn ways_out(allows_outside_links: bool) -> String {
    let ways = "a page can tell any site that it is being read. It needs no click or script for a \
                refresh, a preconnect, a DNS prefetch, speculation rules or the connection for a \
                frame. It can also use links, forms and a script's navigation, and turn the \
                referrer back on";
    if allows_outside_links {
        return format!(
            "Under --outside-links, {ways}. In a browser that ignores the header \
             Connection-Allowlist, its scripts can use WebRTC too."
        );
    }
    format!(
        "In a browser that obeys the header Connection-Allowlist, as Chromium 156 does, a page \
         reaches only this gateway. In any other, {ways}, and its scripts can use WebRTC. Give such \
         a browser a profile that reaches only loopback."
    )
}
