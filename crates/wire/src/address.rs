//! Addresses, as people type them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::str::FromStr;
use std::{fmt, io};

use tokio::net::lookup_host;

/// Where a server is: `host:port`, `[::1]:port`, `[fe80::1%eth0]:port`, or a URL.
///
/// `https://` always means TLS and `http://` never does. Without either, the other settings decide.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub(crate) tls: Option<bool>,
    pub(crate) host: String,
    /// The name or number of the interface that an IPv6 address is on.
    zone: Option<String>,
    port: u16,
}

/// Text that is not an address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum AddressError {
    #[error("{0:?} is not a known scheme; use http://, https:// or none")]
    Scheme(String),
    #[error("an address has no path; write host:port")]
    Path,
    #[error("it needs a port from 0 to 65535, as in db.example.org:7000")]
    Port,
    #[error("it needs a host name or IP address before the port, as in 127.0.0.1:7000")]
    Host,
    #[error("an IPv6 address goes in brackets, as in [::1]:7000")]
    Brackets,
    #[error(
        "an address has no spaces; to give several, put a comma between them or repeat the flag"
    )]
    Space,
}

impl Address {
    pub(crate) fn is_loopback(&self) -> bool {
        matches!(&*self.host, "localhost" | "localhost.")
            || self.host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    }

    /// Without the zone, which means nothing to another host.
    pub(crate) fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// The socket address, if the host is an IP address and so needs no resolver.
    #[doc(hidden)]
    pub fn literal(&self) -> io::Result<Option<SocketAddr>> {
        Ok(match (self.host.parse(), &self.zone) {
            (Ok(IpAddr::V6(ip)), Some(zone)) => {
                Some(SocketAddrV6::new(ip, self.port, 0, interface_index(zone)?).into())
            }
            (ip, _) => ip.ok().map(|ip| SocketAddr::new(ip, self.port)),
        })
    }

    /// All that it stands for, in the system's order of preference.
    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        if let Some(address) = self.literal()? {
            return Ok(vec![address]);
        }
        if !self.is_loopback() {
            return Ok(lookup_host((self.host.as_str(), self.port)).await?.collect());
        }
        // A resolver could send "localhost" elsewhere.
        let found = lookup_host(("localhost", self.port)).await?;
        Ok(found.filter(|address| address.ip().to_canonical().is_loopback()).collect())
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let zone = match address {
            SocketAddr::V6(address) if address.scope_id() > 0 => {
                Some(address.scope_id().to_string())
            }
            _ => None,
        };
        Self { tls: None, host: address.ip().to_string(), zone, port: address.port() }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if text.trim().contains(char::is_whitespace) {
            return Err(AddressError::Space);
        }
        if text.trim().parse::<u16>().is_ok() {
            return Err(AddressError::Host);
        }
        let (scheme, rest) = match text.trim().split_once("://") {
            Some((scheme, rest)) => (Some(scheme.to_ascii_lowercase()), rest),
            None => (None, text.trim()),
        };
        let tls = match scheme.as_deref() {
            None => None,
            Some("http" | "grpc") => Some(false),
            Some("https" | "grpcs") => Some(true),
            Some(other) => return Err(AddressError::Scheme(other.to_owned())),
        };
        let rest = rest.trim_end_matches('/');
        if rest.contains('/') {
            return Err(AddressError::Path);
        }
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()),
            None => (rest, tls.map(|tls| if tls { 443 } else { 80 })),
        };
        let (host, zone) = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inside) => ipv6(inside).ok_or(AddressError::Host)?,
            None if host.contains(':') => return Err(AddressError::Brackets),
            None if is_name(host) => (host.to_ascii_lowercase(), None),
            None => return Err(AddressError::Host),
        };
        Ok(Self { tls, host, zone, port: port.ok_or(AddressError::Port)? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = self.tls.map_or("", |tls| if tls { "https://" } else { "http://" });
        match &self.zone {
            Some(zone) => write!(f, "{scheme}[{}%{zone}]:{}", self.host, self.port),
            None => write!(f, "{scheme}{}", self.authority()),
        }
    }
}

/// An IPv6 address in its usual spelling, and its zone.
fn ipv6(text: &str) -> Option<(String, Option<String>)> {
    let (ip, zone) = text.split_once('%').map_or((text, None), |(ip, zone)| (ip, Some(zone)));
    // A URL writes the percent sign as %25.
    let unescaped = zone.and_then(|zone| zone.strip_prefix("25"));
    let zone = unescaped.filter(|name| name.starts_with(char::is_alphabetic)).or(zone);
    let ip: Ipv6Addr = ip.parse().ok()?;
    zone.is_none_or(is_name).then(|| (ip.to_string(), zone.map(str::to_owned)))
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

fn interface_index(zone: &str) -> io::Result<u32> {
    if let Ok(index) = zone.parse() {
        return Ok(index);
    }
    let named = if_addrs::get_if_addrs()?.into_iter().find(|interface| interface.name == zone);
    let missing = || io::Error::other(format!("this host has no interface {zone} with an address"));
    named.and_then(|interface| interface.index).ok_or_else(missing)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for (text, shown, loopback) in [
            (" LocalHost:70 ", "localhost:70", true),
            ("http://127.0.0.2:70/", "http://127.0.0.2:70", true),
            ("[0:0::1]:70", "[::1]:70", true),
            ("localhost.:70", "localhost.:70", true),
            ("[FE80::1%enP2]:70", "[fe80::1%enP2]:70", false),
            ("HTTPS://[fe80::1%25lo]", "https://[fe80::1%lo]:443", false),
            ("[fe80::1%25]:70", "[fe80::1%25]:70", false),
            ("https://[2001:db8::1]/", "https://[2001:db8::1]:443", false),
            ("localhost.example.org:70", "localhost.example.org:70", false),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.to_string().as_str(), address.is_loopback()), (shown, loopback));
        }
        for (text, error) in [
            ("ftp://a:1", AddressError::Scheme("ftp".into())),
            ("a:1/b", AddressError::Path),
            ("a", AddressError::Port),
            ("a:70000", AddressError::Port),
            (":70", AddressError::Host),
            ("7000", AddressError::Host),
            ("a:1 b:2", AddressError::Space),
            ("[fe80::1%]:70", AddressError::Host),
            ("::1:70", AddressError::Brackets),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }
}
