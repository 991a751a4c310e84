//! What a caller may set, and what that lets others see.

use std::time::Duration;

use mupir_client::Pace;

/// How a [`Gateway`](crate::Gateway) behaves. Start from the default, and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// How long a request waits for an update of the library, and how long a reader may stand still
    /// while others wait. The default is 10 seconds.
    pub timeout: Duration,
    /// The host names that it answers to, beside `localhost` and its own addresses.
    pub hosts: Vec<String>,
    /// Whether the client goes through a coordinator, which the status page must then say.
    pub has_coordinator: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), hosts: Vec::new(), has_coordinator: false }
    }
}

impl Settings {
    /// What the servers can see at `pace`, in plain words.
    pub(crate) fn disclosure(&self, pace: Pace) -> String {
        let mut text = match pace {
            Pace::Steady(steady) if steady.linger.is_none() => {
                "Rounds are steady. A database sees the same traffic whether or not anyone reads, \
                 so it learns neither what is read, nor when, nor how much."
            }
            Pace::Steady(_) => {
                "Rounds are steady, but stop while no one reads. A database learns roughly when \
                 someone is active, but neither what is read nor how much."
            }
            _ => {
                "Rounds leave on demand. A database does not learn which file a request is for, \
                 but it sees when and how much is read, and a sequence of sizes can name a page or \
                 a package."
            }
        }
        .to_owned();
        if matches!(pace, Pace::OnDemand { skips_absent: true, .. }) {
            text += " It also sees which members of the site ask.";
        }
        text += " Databases that pool their queries learn what is read.";
        text += match pace {
            _ if !self.has_coordinator => "",
            Pace::Steady(_) => " The site's coordinator learns it too.",
            _ => " The site's coordinator learns it too, unless the cache is sealed.",
        };
        text
    }
}
