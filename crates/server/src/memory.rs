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
    let limits = GROUPS.iter().filter_map(|(mark, root, file)| {
        let (_, group) = groups.lines().find_map(|line| line.split_once(mark))?;
        let limit = |group: &Path| {
            let path = format!("{root}{}/{file}", group.display());
            fs::read_to_string(path).ok()?.trim().parse().ok()
        };
        Path::new(group).ancestors().filter_map(limit).min()
    });
    limits.chain(available()).min()
}

fn available() -> Option<u64> {
    let lines = fs::read_to_string("/proc/meminfo").ok()?;
    let value = lines.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}
