//! Making glibc's allocator give large buffers back, so that a busy gateway's memory levels off.
//!
//! Left alone, it raises the size from which a buffer is mapped on its own, and the heap of every thread then
//! keeps the most that it ever held. It reads a fixed size from the environment, and only at the start.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

const VARIABLE: &str = "MALLOC_MMAP_THRESHOLD_";
/// The size that glibc starts with.
const THRESHOLD_BYTES: &str = "131072";

/// Runs this program again in the same process, with a fixed size. It returns if there is one already, or if
/// that cannot be done.
pub(crate) fn restart_with_fixed_threshold() {
    if !cfg!(all(target_os = "linux", target_env = "gnu")) || env::var_os(VARIABLE).is_some() {
        return;
    }
    let mut arguments = env::args_os();
    let (Ok(program), Some(name)) = (env::current_exe(), arguments.next()) else { return };
    // Under a loader that was run by hand, `program` is that loader.
    if program.file_name() == Path::new(&name).file_name() {
        let _ =
            Command::new(program).arg0(name).args(arguments).env(VARIABLE, THRESHOLD_BYTES).exec();
    }
}
