//! A certificate that this process presents, and how long it holds.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use humantime::format_rfc3339_seconds;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::files::{Identity, TlsError, certified_key};

/// A certificate is warned of from this long before it expires.
const WARNING_TIME: Duration = Duration::from_secs(14 * 24 * 3600);

/// A certificate chain and its key.
#[derive(Clone)]
pub(crate) struct Presented {
    path: PathBuf,
    key: CertifiedKey,
    /// When every certificate of the chain holds. Only a build for servers reads that.
    pub(crate) validity: Option<Range<SystemTime>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Client,
    #[cfg(feature = "server")]
    Server,
}

impl Presented {
    /// Reads the files of `identity`. A certificate that does not hold now never replaces an `old` one that does.
    pub(crate) fn load(
        identity: &Identity,
        role: Role,
        old: Option<&Self>,
    ) -> Result<Self, TlsError> {
        let key = certified_key(identity)?;
        let path = identity.0.clone();
        #[cfg(feature = "server")]
        let validity = super::certificate::inspect(&key, &path, role);
        #[cfg(not(feature = "server"))]
        let (validity, _) = (None, role);
        let new = Self { path, key, validity };
        if let Some(fault) = new.fault().filter(|_| old.is_some_and(|old| old.fault().is_none())) {
            return Err(TlsError::Certificate(new.path, fault));
        }
        new.warn_of_expiry();
        Ok(new)
    }

    #[cfg(feature = "server")]
    pub(crate) fn names(&self) -> super::Names {
        self.key.cert.first().map(|der| super::Names::of(der)).unwrap_or_default()
    }

    pub(crate) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.key.clone().into())
    }

    /// Why no peer would take it now, if its dates are at fault.
    pub(crate) fn fault(&self) -> Option<String> {
        let Range { start, end } = self.validity.clone()?;
        match SystemTime::now() {
            now if now > end => {
                Some(format!("expired on {}; have it renewed", format_rfc3339_seconds(end)))
            }
            now if now < start => Some(format!(
                "is not valid until {}; check this host's clock",
                format_rfc3339_seconds(start)
            )),
            _ => None,
        }
    }

    pub(crate) fn warn_of_expiry(&self) {
        let ending = self
            .validity
            .as_ref()
            .filter(|validity| validity.end < SystemTime::now() + WARNING_TIME);
        let soon = ending.map(|validity| {
            format!("expires on {}; have it renewed", format_rfc3339_seconds(validity.end))
        });
        if let Some(text) = self.fault().or(soon) {
            tracing::warn!("the certificate {:?} {text}", self.path);
        }
    }
}
