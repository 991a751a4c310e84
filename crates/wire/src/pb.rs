//! Types generated from the `.proto` files.

include!(concat!(env!("OUT_DIR"), "/mupir.v1.rs"));

#[cfg(feature = "server")]
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// These hold demands, draws or keys, which must not reach a log.
macro_rules! opaque_debug {
    ($($name:ident),*) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}
opaque_debug!(Query, JoinRequest, Want, Recipe, Sum, Offer);
