//! Which names a library may have, and which of those a file system may be given.

use std::path::{Component, Path};

use crate::limits;

/// Whether an indexed library may have `name`, which may be the path of any URL.
pub fn is_valid_name(name: &str) -> bool {
    (1..=limits::NAME_BYTES).contains(&(name.len() as u64)) && !name.contains('\0')
}

/// Whether `name` stays below any folder that it is joined to. A manifest has no other names.
pub fn is_safe_name(name: &str) -> bool {
    !name.contains('\0') && name.split('/').all(is_plain_part)
}

fn is_plain_part(part: &str) -> bool {
    matches!(Path::new(part).components().next(), Some(Component::Normal(only)) if only == part)
}
