//! The cause of a failed handshake, and its cure.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError as Bad};

pub(super) const USABLE_KEYS: &str =
    "use ECDSA on P-256 or P-384, Ed25519, or plain RSA of at least 2,048 bits";
pub(super) const IS_CA: &str = "is marked CA:TRUE, so it can only sign others; make one with \
    basicConstraints=CA:FALSE, or use `mupir certs`";
pub(super) const HAS_NO_NAME: &str = "has no subjectAltName, and a name in CN does not count; make \
    one with subjectAltName=DNS:HOST or IP:ADDRESS, or use `mupir certs`";
const IS_VERSION_1: &str = "is X.509 version 1; sign it with extensions, as with `openssl x509 \
    -extfile` and a subjectAltName, or use `mupir certs`";
/// The last second of the year 9999, past which no date can be written.
const LATEST_SECOND: u64 = 253_402_300_799;

/// The cause and the remedy, as a client sees them, if `error` came from TLS.
pub(crate) fn explain(error: &io::Error) -> Option<String> {
    let text = match of_tls(error)? {
        InvalidCertificate(bad) => return Some(format!("its certificate {}", fault(bad, ""))),
        AlertReceived(Alert::CertificateRequired) => {
            "it requires a client certificate; give one and its key"
        }
        AlertReceived(Alert::CertificateExpired) => {
            "our client certificate has expired or is not valid yet, by the server's clock; get a \
             new one, or have that clock checked"
        }
        AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "our client certificate is from a CA that it does not trust, or whose kind of key it \
             cannot check; ask its operator for one"
        }
        AlertReceived(
            Alert::UnsupportedCertificate | Alert::BadCertificate | Alert::CertificateUnknown,
        ) => {
            "it does not take our certificate as a client certificate, as happens to one that is \
             marked CA:TRUE or is for servers only; its log says why, so ask its operator"
        }
        AlertReceived(Alert::ProtocolVersion | Alert::HandshakeFailure) | PeerIncompatible(_) => {
            "it does not offer TLS 1.3 with a usual kind of key; check that it is a mupir server"
        }
        InvalidMessage(_) => {
            "it does not speak TLS; give it a certificate, or address it as http://"
        }
        other => return Some(other.to_string()),
    };
    Some(text.to_owned())
}

/// The same, for a server's log.
#[cfg(feature = "server")]
pub(crate) fn explain_to_server(error: &io::Error) -> String {
    match of_tls(error) {
        Some(InvalidCertificate(bad)) => {
            format!("its certificate {}", fault(bad, " with --client-ca"))
        }
        _ => error.to_string(),
    }
}

/// Ends a sentence about a certificate. `ca_flag` ends the advice to name its CA.
pub(super) fn fault(bad: &Bad, ca_flag: &str) -> String {
    // rustls passes these on from its verifier, with no variants of its own.
    let is = |name: &str| format!("{bad:?}").contains(name);
    match bad {
        Bad::UnknownIssuer | Bad::BadSignature => {
            format!(
                "is from an unknown issuer. If an intermediate signed it, its file must have the whole \
                 chain, with the intermediate certificates after its own; if not, name the CA that signed \
                 it{ca_flag}"
            )
        }
        Bad::NotValidForNameContext { presented, .. } if presented.is_empty() => HAS_NO_NAME.into(),
        Bad::NotValidForNameContext { presented, .. } => format!(
            "is not valid for this host name; use one that it lists: {}",
            presented.join(", ")
        ),
        Bad::ExpiredContext { time, not_after } => format!(
            "has expired: it ended on {}, and this host's clock says {}; set the clock if it is \
             wrong, or else have the certificate renewed",
            date(*not_after),
            date(*time)
        ),
        Bad::NotValidYetContext { time, not_before } => format!(
            "is not valid until {}, and this host's clock says {}; set the clock if it is behind",
            date(*not_before),
            date(*time)
        ),
        Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. } => {
            "is not for this use; a server's needs serverAuth, and a client's clientAuth".into()
        }
        _ if is("CaUsedAsEndEntity") => IS_CA.into(),
        _ if is("UnsupportedCertVersion") => IS_VERSION_1.into(),
        _ if is("UnsupportedSignatureAlgorithm") => format!(
            "is signed in a way that cannot be checked, as with SHA-1, RSA-PSS or secp256k1; sign \
             with SHA-256, and for the CA {USABLE_KEYS}"
        ),
        _ => format!("cannot be used ({bad}); make another, as with `mupir certs`"),
    }
}

fn of_tls(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn date(time: UnixTime) -> humantime::Rfc3339Timestamp {
    let since_epoch = Duration::from_secs(time.as_secs().min(LATEST_SECOND));
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since_epoch)
}
