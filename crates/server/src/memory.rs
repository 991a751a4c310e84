//! How much memory this process may use.

use std::fs;
use std::path::Path;

/// For both versions of control groups: how the group is listed, their folder, and a limit's file. Past
/// `memory.high` the system takes pages back, as it does at `memory.max`.
const LIMITS: [(&str, &str, &str); 3] = [
    ("::", "", "memory.max"),
    ("::", "", "memory.high"),
    (":memory:", "/memory", "memory.limit_in_bytes"),
];

/// The least of what the host has available and what the process's control groups allow. It has no
/// limit where the system does not tell.
pub(crate) fn usable() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    allowed(&groups, "/sys/fs/cgroup").into_iter().chain(available()).min().unwrap_or(u64::MAX)
}

/// The lowest limit of the listed `groups` and of those above them, which are all under `root`.
fn allowed(groups: &str, root: &str) -> Option<u64> {
    let mut limits: Vec<u64> = Vec::new();
    for (mark, folder, file) in LIMITS {
        let Some((_, own)) = groups.lines().find_map(|line| line.split_once(mark)) else {
            continue;
        };
        for group in Path::new(own).ancestors() {
            limits.extend(read_number(&format!("{root}{folder}{}/{file}", group.display())));
        }
    }
    limits.into_iter().min()
}

fn read_number(path: &str) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn available() -> Option<u64> {
    let lines = fs::read_to_string("/proc/meminfo").ok()?;
    let value = lines.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_either_kind_counts() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("outer/own")).unwrap();
        for (file, limit, lowest) in [
            ("outer/own/memory.high", "max\n", None),
            ("outer/own/memory.max", "900\n", Some(900)),
            ("outer/memory.high", "500\n", Some(500)),
        ] {
            fs::write(root.path().join(file), limit).unwrap();
            assert_eq!(allowed("0::/outer/own\n", root.path().to_str().unwrap()), lowest);
        }
    }
}
