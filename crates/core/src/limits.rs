//! Every fixed limit. `docs/limits.md` gives the same table to users.

/// Files in a library that has a manifest, and messages in each of its size classes.
pub const FILES: u64 = 1 << 21;
/// Files and redirects in an indexed library.
pub const ENTRIES: u64 = 100_000_000;
/// Messages in an indexed library, and so in any class that a plan or a query is for.
pub const MESSAGES: u64 = 1 << 26;
/// Size classes in a library. Files within the limit below never need more.
pub const CLASSES: u64 = 32;
/// Bytes in a message, and in a file.
pub const MESSAGE_BYTES: u64 = 1 << 40;
/// The base 2 logarithm of the window of a compressed file, which is 4 MiB. Packing never uses a
/// larger window and a client refuses one, so decompressing takes bounded memory.
pub const ZSTD_WINDOW_LOG: u32 = 22;
/// Bytes in a file's name, folders included.
pub const NAME_BYTES: u64 = 4096;
/// Bytes in a manifest.
pub const MANIFEST_BYTES: u64 = 1 << 30;
/// Bytes in the root of an indexed library.
pub const ROOT_BYTES: u64 = 60 << 10;
/// Bytes in the messages of its directory, and in the keys that those spell out.
pub const DIRECTORY_BYTES: u64 = 64 << 20;
/// The least and the most bytes in one of its messages.
pub const PAGE_BYTES: std::ops::RangeInclusive<u64> = 1 << 10..=1 << 20;
/// Bytes in its dictionary.
pub const DICTIONARY_BYTES: u64 = 110 << 10;
/// Redirects that may follow each other.
pub const REDIRECTS: usize = 16;
/// Bytes of its pages that a client holds in memory, where it has no file for them.
pub const HELD_BYTES: u64 = 64 << 20;
/// Users of a site, and requests in one query.
pub const USERS: u64 = 4096;
/// Requests of one user in a round.
pub const REQUESTS: u64 = 1 << 14;
/// Pieces that all users together get from one round. Calls with more take several rounds.
pub const ROUND_PIECES: u64 = 1 << 16;
/// Requests in all queries of one round to one database, with the dummies.
pub const ROUND_REQUESTS: u64 = 1 << 18;
/// Bytes in one call to a coordinator.
pub const CALL_BYTES: u64 = 4 << 20;
/// Cells in the arrays of all plans of one round.
pub const ROUND_CELLS: u64 = 4 * ARRAY_CELLS;
/// Databases of a site.
pub const DATABASES: u64 = 64;
/// Shards of one database.
pub const SHARDS: u64 = 1024;
/// Packets in a stripe: the paper's L.
pub const PACKETS: u64 = 1 << 17;
/// Blocks times members of an array, which bounds its table.
pub const ARRAY_CELLS: u64 = 1 << 24;
/// Those of its cells that are not cached, each of which is a term of a sum.
pub const ARRAY_TERMS: u64 = 1 << 22;
/// Members of an array. The best array for a site may have more than the site has users.
pub const MEMBERS: u64 = 1 << 14;
/// Cells of an array that is given cell by cell, which every query then carries.
pub const LISTED_CELLS: u64 = 1 << 16;
/// Bytes in the file of such an array.
pub const LISTED_FILE_BYTES: u64 = 1 << 20;
/// Tickets that a cache holds for each size class.
pub const TICKETS: u64 = 4096;
/// Answer packets for one stripe, over all databases.
pub const ANSWER_PACKETS: u64 = 1 << 21;
/// Bytes in one stripe of a message, and in the answers for one stripe.
pub const STRIPE_BYTES: u64 = 16 << 20;
/// Bytes of selectors in one query. Keys count as what they expand to, if that is more.
pub const QUERY_BYTES: u64 = 256 << 20;
/// Bytes of selectors in one query of the product design, whose rows are listed as well.
pub const PRODUCT_QUERY_BYTES: u64 = 8 << 20;
/// Bytes of selectors that one job expands keys to, before rounding to whole leaves.
pub const EXPANDED_JOB_BYTES: u64 = 4 << 20;
/// A layout of at most this many packets may pad a segment that is shorter than it.
pub const SMALL_LAYOUT: u64 = 64;

/// Bytes of selectors that a database takes in one query, if it has `messages` and takes `requests`.
pub fn selector_bytes(messages: u32, requests: u32) -> u64 {
    let selectors = u64::from(messages) * u64::from(requests) * u64::from(DATABASES.ilog2()) / 8;
    selectors.clamp(2 * PRODUCT_QUERY_BYTES, QUERY_BYTES)
}

/// Bytes in a call to such a database, which may have two queries.
pub fn request_bytes(messages: u32, requests: u32) -> u64 {
    2 * selector_bytes(messages, requests) + 1024
}

/// A quantity that passed its limit.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{what} would be {}, and the limit is {limit}", amount(*value))]
pub struct TooLarge {
    what: &'static str,
    value: u64,
    limit: u64,
}

/// Passes `value` through if it is within `limit`. A saturated value stands for "more than 2^64".
pub fn within(what: &'static str, value: u64, limit: u64) -> Result<u64, TooLarge> {
    if value <= limit { Ok(value) } else { Err(TooLarge { what, value, limit }) }
}

fn amount(value: u64) -> String {
    if value == u64::MAX { "over 2^64".to_owned() } else { value.to_string() }
}
