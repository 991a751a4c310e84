//! Addresses, as people type them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// Where a server is: `host:port`, `[::1]:port`, or a URL.
///
/// `https://` always means TLS and `http://` never does. Without either, the other settings decide.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub(crate) tls: Option<bool>,
    pub(crate) host: String,
    pub(crate) port: u16,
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
}

impl Address {
    pub(crate) fn is_loopback(&self) -> bool {
        self.host == "localhost"
            || self.host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    }

    pub(crate) fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { tls: None, host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim().to_ascii_lowercase();
        let (tls, rest) = match text.split_once("://") {
            None => (None, text.as_str()),
            Some(("http" | "grpc", rest)) => (Some(false), rest),
            Some(("https" | "grpcs", rest)) => (Some(true), rest),
            Some((scheme, _)) => return Err(AddressError::Scheme(scheme.to_owned())),
        };
        let rest = rest.trim_end_matches('/');
        if rest.contains('/') {
            return Err(AddressError::Path);
        }
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()),
            None => (rest, tls.map(|tls| if tls { 443 } else { 80 })),
        };
        let name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => ip,
            None if host.contains(':') => return Err(AddressError::Brackets),
            None if !host.is_empty() && host.chars().all(name) => host,
            _ => return Err(AddressError::Host),
        };
        Ok(Self { tls, host: host.to_owned(), port: port.ok_or(AddressError::Port)? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = self.tls.map_or("", |tls| if tls { "https://" } else { "http://" });
        write!(f, "{scheme}{}", self.authority())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for (text, shown, loopback) in [
            (" LocalHost:70 ", "localhost:70", true),
            ("http://127.0.0.2:70/", "http://127.0.0.2:70", true),
            ("[::1]:70", "[::1]:70", true),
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
            ("::1:70", AddressError::Brackets),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }
}
