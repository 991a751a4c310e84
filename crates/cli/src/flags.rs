//! Flags that several commands share.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use mupir_client::{Address, Builder, Options, Settings};
use mupir_core::Scheme;
use mupir_core::internal::Trust;
use mupir_wire::internal::{ListenError, Listener, MAX_CONNECTIONS, ServerSettings};

use crate::process::Usage;
use crate::show;

pub(crate) const MEMORY_HELP: &str =
    "Each user's cache: messages (1/3, 0.5), a size (200MiB) or a share of the library (25%)";
pub(crate) const SCHEME_HELP: &str =
    "best, aligned, compact, product, broadcast, sealed, cia or threshold";
pub(crate) const ASKING_HELP: &str =
    "Plan for rounds in which about this many users ask, and --skip-absent leaves out the rest";
pub(crate) const SKIP_ABSENT_HELP: &str =
    "Make no dummy requests for users who do not ask; the databases then learn who does";
pub(crate) const INSIST_HELP: &str = "With sealed, refuse a cache of any other scheme";
pub(crate) const NO_BROADCAST_HELP: &str =
    "Do not listen to the coordinator's broadcasts; use unicast";
pub(crate) const COLLUDE_HELP: &str =
    "How many databases may pool their queries, and still learn nothing";
pub(crate) const SPARE_HELP: &str = "How many more databases are asked than are needed; each one makes up for one that is down, and each two for one that lies";
pub(crate) const SHOW_SIZE_HELP: &str = "On demand, round a request's width only to a power of two, so that a file costs at most twice its size; the databases may then tell a file of a rare size";
pub(crate) const USER_HELP: &str =
    "Without a cache, which user of a site with --memory 0 this is, from 1 [default: 1]";
pub(crate) const QUERIES_HELP: &str = "How queries carry their selectors: bits, or keys of a few hundred bytes, which need two databases and the compact code [default: keys for an indexed library, or else bits]";
const DAY: Duration = Duration::from_secs(24 * 3600);

/// How a client connects.
#[derive(Args, Clone)]
#[command(next_help_heading = "Connecting")]
pub(crate) struct Dial {
    /// Trust the CAs in this PEM file, not the system's; turns TLS on for loopback too
    #[arg(long, value_name = "FILE")]
    pub(crate) ca: Option<PathBuf>,
    /// The certificate to present, in PEM
    #[arg(long, value_name = "FILE", requires = "client_key")]
    pub(crate) client_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    pub(crate) client_key: Option<PathBuf>,
    /// Allow plain text off loopback; whoever reads the links learns the demands
    #[arg(long)]
    pub(crate) insecure: bool,
    /// How long a server may stay silent or down
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    pub(crate) timeout: Duration,
}

/// How many bad databases to hold against. A cache or a coordinator that holds against fewer is refused.
#[derive(Args, Clone, Copy)]
pub(crate) struct TrustFlags {
    #[arg(long, value_name = "T", help = COLLUDE_HELP, default_value = "1", value_parser = clap::value_parser!(u32).range(1..64))]
    pub(crate) collude: u32,
    #[arg(long, value_name = "S", help = SPARE_HELP, default_value = "0")]
    pub(crate) spare: u32,
}

/// How a server listens.
#[derive(Args)]
#[command(next_help_heading = "Listening")]
pub(crate) struct Listen {
    /// Where to serve gRPC; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    #[command(flatten)]
    port: PortFlags,
    /// How long open streams may run after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = duration)]
    drain: Duration,
    /// The most connections to keep open; past it, idle ones are closed and new ones wait
    #[arg(long, value_name = "N", default_value_t = MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
}

// What every server and the gateway take for their ports.
#[derive(Args)]
pub(crate) struct PortFlags {
    /// Where to serve /metrics, /healthz, /readyz and /livez, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    metrics: Option<Address>,
    /// The server's certificate chain, in PEM; turns TLS on. TLS files are read again when they change
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from the CAs in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    client_ca: Option<PathBuf>,
    /// Of those, admit only the ones that this file names, on lines of `NAME [USER]`
    #[arg(long, value_name = "FILE", requires = "client_ca")]
    allow: Option<PathBuf>,
}

impl TrustFlags {
    pub(crate) fn apply<R>(self, builder: Builder<R>) -> Builder<R> {
        builder.collude(self.collude).spare(self.spare)
    }

    pub(crate) fn set(self, settings: &mut Settings) {
        settings.collude = self.collude;
        settings.spare = self.spare;
    }

    /// The fewest databases that are enough.
    pub(crate) fn fewest_databases(self) -> u32 {
        Trust { collude: self.collude, spare: self.spare }.fewest_databases()
    }
}

impl Dial {
    pub(crate) fn options(&self) -> Options {
        let mut options = Options::default();
        options.ca = self.ca.clone();
        options.identity = self.client_cert.clone().zip(self.client_key.clone());
        options.insecure = self.insecure;
        options.timeout = self.timeout;
        options
    }

    /// Makes a client connect in this way.
    pub(crate) fn apply<R>(&self, mut builder: Builder<R>) -> Builder<R> {
        if let Some(ca) = &self.ca {
            builder = builder.ca(ca);
        }
        if let Some((certificate, key)) = self.client_cert.as_ref().zip(self.client_key.as_ref()) {
            builder = builder.identity(certificate, key);
        }
        builder.insecure(self.insecure).timeout(self.timeout)
    }

    /// The flags that reach the same servers in the same way, for a command to paste.
    pub(crate) fn flags(&self, databases: &[Address], coordinator: Option<&Address>) -> String {
        let mut flags = Vec::new();
        for address in databases {
            flags.push(format!("--db {}", show::quote(address)));
        }
        if let Some(address) = coordinator {
            flags.push(format!("--coordinator {}", show::quote(address)));
        }
        let files = [
            ("ca", &self.ca),
            ("client-cert", &self.client_cert),
            ("client-key", &self.client_key),
        ];
        for (flag, path) in files {
            if let Some(path) = path {
                flags.push(format!("--{flag} {}", show::quote(path.display())));
            }
        }
        if self.insecure {
            flags.push("--insecure".to_owned());
        }
        flags.join(" ")
    }
}

impl Listen {
    /// A coordinator gives its site's `users`.
    pub(crate) async fn bind(self, insecure: bool, users: Option<u32>) -> anyhow::Result<Listener> {
        let Self { listen, port, drain, max_connections } = self;
        bind(ServerSettings { users, insecure, drain, max_connections, ..port.settings(listen) })
            .await
    }
}

impl PortFlags {
    pub(crate) fn has_tls(&self) -> bool {
        self.tls_cert.is_some()
    }

    /// For a server at `listen`.
    pub(crate) fn settings(&self, listen: Address) -> ServerSettings {
        ServerSettings {
            listen,
            metrics: self.metrics.clone(),
            identity: self.tls_cert.clone().zip(self.tls_key.clone()),
            client_ca: self.client_ca.clone(),
            allow: self.allow.clone(),
            ..ServerSettings::on_loopback()
        }
    }
}

pub(crate) async fn bind(settings: ServerSettings) -> anyhow::Result<Listener> {
    Listener::bind(settings).await.map_err(|error| match error {
        ListenError::NeedsTls(_) | ListenError::NeedsClientCa(_) => Usage(error.to_string()).into(),
        error => error.into(),
    })
}

/// A time with a unit, as in `2s` or `500ms`. A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    match parse_time(text) {
        Some(time) if time <= DAY => Ok(time),
        _ => Err("write a time of at most a day, as in 500ms, 2s or 5min".to_owned()),
    }
}

/// [`duration`], up to a year.
pub(crate) fn long_duration(text: &str) -> Result<Duration, String> {
    match parse_time(text) {
        Some(time) if time <= 366 * DAY => Ok(time),
        _ => Err("write a time of at most a year, as in 10min, 24h or 7days".to_owned()),
    }
}

fn parse_time(text: &str) -> Option<Duration> {
    let text = text.trim();
    if let Ok(seconds) = text.parse()
        && let Ok(time) = Duration::try_from_secs_f64(seconds)
    {
        return Some(time);
    }
    // As typed, 5M is months and 5m minutes.
    humantime::parse_duration(text)
        .or_else(|_| humantime::parse_duration(&text.to_lowercase()))
        .ok()
}

/// A scheme, or the baseline that only `measure` and `audit` may run.
pub(crate) fn scheme_or_baseline(text: &str) -> Result<Scheme, String> {
    match &*text.trim().to_lowercase() {
        "no-privacy" => Ok(Scheme::NoPrivacy),
        _ => text.parse().map_err(|error| format!("{error}, or no-privacy")),
    }
}

/// Servers say that they are alive four times a second, and a shorter timeout would miss that.
fn timeout(text: &str) -> Result<Duration, String> {
    let time = duration(text)?;
    if time < Duration::from_millis(500) {
        return Err("it must be at least 500ms".to_owned());
    }
    Ok(time)
}

/// A shell leaves `~` as it is after `=`, in quotes and in a variable, so it is read here.
pub(crate) fn path(typed: PathBuf) -> PathBuf {
    match (typed.strip_prefix("~"), std::env::home_dir()) {
        (Ok(_), Some(home)) => {
            let rest = OsStr::from_bytes(&typed.as_os_str().as_bytes()[1..]);
            [home.as_os_str(), rest].join(OsStr::new("")).into()
        }
        _ => typed,
    }
}
