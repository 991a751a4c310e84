//! How much memory this process may use.

use std::fs;
use std::path::Path;

/// For both versions of control groups: how the group is listed, where they are, and their limit's file.
const GROUPS: [(&str, &str, &str); 2] = [
    ("::", "/sys/fs/cgroup", "memory.max"),
    (":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
];

/// The least of what the host has available and what the process's control groups allow. It is `None`
/// where the system does not tell.
pub(crate) fn usable() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let mut limits: Vec<u64> = Vec::new();
    for (mark, root, file) in GROUPS {
        let Some((_, own)) = groups.lines().find_map(|line| line.split_once(mark)) else {
            continue;
        };
        for group in Path::new(own).ancestors() {
            limits.extend(read_number(&format!("{root}{}/{file}", group.display())));
        }
    }
    limits.into_iter().chain(available()).min()
}

fn read_number(path: &str) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn available() -> Option<u64> {
    let lines = fs::read_to_string("/proc/meminfo").ok()?;
    let value = lines.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}
