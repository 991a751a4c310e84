//! A publisher's signature of a library, and the decision whether to trust one.

mod key;
mod signed;

mod distrust;
mod expiry;
mod file;
mod record;

mod vouching;

pub use distrust::Distrust;
#[cfg(feature = "server")]
pub use expiry::ExpiryGauge;
pub use expiry::ExpiryWarner;
pub use file::{read_signature, signature_path};
pub use key::PublisherKey;
pub use signed::{Signature, SignatureError, Statement};
pub use vouching::{Publishers, Vouching};
