//! Converts between the ids of the loader's PID namespace, which marks and records have, and the numbers in
//! `/proc`. They differ where `/proc` is that of an outer namespace.

use std::sync::LazyLock;
use std::{fs, io};

use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::scope::number_in_proc;

/// How far the loader's namespace lies below that of `/proc`.
static DEPTH: LazyLock<usize> = LazyLock::new(|| ids("self").map_or(0, |ids| ids.len().saturating_sub(1)));

/// `None` if the process is gone.
pub fn number_of(process: u32) -> Option<u32> {
    if *DEPTH == 0 {
        return Some(process);
    }
    number_in_proc(&pidfd_open(Pid::from_raw(process.try_into().ok()?)?, PidfdFlags::empty()).ok()?).ok()
}

/// A number under which `/proc` shows a process's memory and files. Once the main thread has ended, only the other
/// threads have them.
pub fn live_number_of(process: u32) -> Option<u32> {
    let number = number_of(process)?;
    let is_live = |number: &u32| {
        !fs::read_link(format!("/proc/{number}/exe"))
            .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    };
    Some(number)
        .filter(is_live)
        .or_else(|| numbers_in(&format!("/proc/{number}/task")).into_iter().find(is_live))
}

/// The id of a thread that is known to lie in the loader's namespace or below it.
pub fn id_of(number: u32) -> Option<u32> {
    if *DEPTH == 0 { Some(number) } else { ids(&number.to_string())?.get(*DEPTH).copied() }
}

/// The ids of all processes that the loader's namespace has.
pub fn all_processes() -> Vec<u32> {
    let id = |number| id_of(number).filter(|&id| number_of(id) == Some(number));
    numbers_in("/proc").into_iter().filter_map(id).collect()
}

/// The numbers that name entries of a directory.
pub fn numbers_in(directory: &str) -> Vec<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}

/// A thread's id in each namespace, from that of `/proc` down to its own.
fn ids(entry: &str) -> Option<Vec<u32>> {
    status_numbers(entry, "NSpid")
}

/// The numbers on one line of a thread's `status`.
pub fn status_numbers(entry: &str, label: &str) -> Option<Vec<u32>> {
    let status = fs::read(format!("/proc/{entry}/status")).ok()?;
    let line = status
        .split(|&byte| byte == b'\n')
        .find_map(|line| line.strip_prefix(label.as_bytes())?.strip_prefix(b":"))?;
    str::from_utf8(line).ok()?.split_whitespace().map(|id| id.parse().ok()).collect()
}
