//! What a caller may set.

use std::fmt::Display;
use std::time::Duration;

/// How a [`Gateway`](crate::Gateway) behaves. Start from the default, and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// How long a request waits for an update of the library, beyond the next look for one on demand, and
    /// the least time for which a reader may stand still. The default is 10 seconds.
    pub timeout: Duration,
    /// The host names that it answers to, beside `localhost` and its own addresses. Over plain HTTP,
    /// other sites are kept out only under those that end in `.localhost`.
    pub hosts: Vec<String>,
    /// Whether the client goes through a coordinator, which the status page must then say.
    pub has_coordinator: bool,
    /// Whether pages may lead to other sites. A page can then tell any site that it is being read,
    /// with no click. The default is `false`.
    pub allows_outside_links: bool,
    /// Whether the client rounds widths only to a power of two, which the status page must then say.
    pub shows_size: bool,
    /// Whether readers reach it over HTTPS, as through a proxy. Its own addresses then start with `https://`.
    pub has_tls: bool,
    /// Whether other hosts read through it, which the status page must then say.
    pub is_shared: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            hosts: Vec::new(),
            has_coordinator: false,
            allows_outside_links: false,
            shows_size: false,
            has_tls: false,
            is_shared: false,
        }
    }
}

impl Settings {
    /// That of its pages under the host and port `authority`.
    pub(crate) fn origin(&self, authority: impl Display) -> String {
        format!("{}://{authority}", if self.has_tls { "https" } else { "http" })
    }
}
