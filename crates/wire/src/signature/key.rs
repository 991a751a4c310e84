//! A publisher's public key.

use std::fmt;

use ssh_key::public::KeyData;
use ssh_key::{HashAlg, PublicKey};

/// An Ed25519 key. It is shown as `ssh-keygen -l` shows it.
#[derive(Clone, PartialEq, Eq)]
pub struct PublisherKey(KeyData);

impl PublisherKey {
    /// `None` for any other kind of key.
    pub(super) fn new(key: &KeyData) -> Option<Self> {
        key.is_ed25519().then(|| Self(key.clone()))
    }

    /// The keys in `text`, which has one on each line, as a `.pub` file does. There is at least one.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, String> {
        if text.contains("PRIVATE KEY-----") {
            return Err("it is a private key; give the .pub file beside it".to_owned());
        }
        let mut keys = Vec::new();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let line = line.trim();
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            keys.push(Self::parse(line).ok_or_else(|| {
                format!(
                    "line {number} is not an Ed25519 public key; give a .pub file that \
                     `ssh-keygen -t ed25519` made"
                )
            })?);
        }
        if keys.is_empty() {
            return Err("it has no key; give the publisher's .pub file".to_owned());
        }
        Ok(keys)
    }

    pub(super) fn parse(line: &str) -> Option<Self> {
        Self::new(PublicKey::from_openssh(line).ok()?.key_data())
    }

    /// As in a `.pub` file, with no comment.
    pub(super) fn line(&self) -> String {
        self.openssh().to_openssh().expect("an Ed25519 key has a text")
    }

    pub(super) fn openssh(&self) -> PublicKey {
        self.0.clone().into()
    }
}

impl fmt::Display for PublisherKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fingerprint(HashAlg::Sha256).fmt(f)
    }
}
