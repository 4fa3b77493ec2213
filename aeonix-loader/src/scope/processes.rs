//! Running processes and their descendants.

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::error::{Doing, Error, Result};

/// The inode of the initial PID namespace, which is the same on every kernel.
const INITIAL_NAMESPACE: u64 = 0xefff_fffc;

/// Without /proc it is taken to be so, for which programs are only slower.
pub fn is_in_pid_namespace() -> bool {
    fs::metadata("/proc/self/ns/pid").map_or(true, |namespace| namespace.ino() != INITIAL_NAMESPACE)
}

pub fn open(id: u32) -> Result<OwnedFd> {
    let refuse = |reason| Err(Error::Process { id, reason });
    if id == std::process::id() {
        return refuse("it is the loader itself");
    }
    match i32::try_from(id).ok().and_then(Pid::from_raw).map(|id| pidfd_open(id, PidfdFlags::empty())) {
        None | Some(Err(Errno::SRCH)) => refuse("there is no such process"),
        Some(Err(Errno::INVAL | Errno::NOENT)) => {
            refuse("that is the id of a thread; give the id of its process")
        }
        Some(opened) => opened.doing("watch the process"),
    }
}

/// The number under which /proc shows a process. It differs from the id if /proc is an outer namespace's.
pub fn number_in_proc(process: &OwnedFd) -> Result<u32> {
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", process.as_raw_fd()))
        .doing("read /proc, which -p needs")?;
    let number = facts.lines().find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok());
    number.ok_or(Errno::SRCH).doing("find the process in /proc")
}

/// The numbers in /proc of some processes and their descendants, leaving out the loader, which may be one of them.
pub fn family_of(roots: &[u32]) -> io::Result<Vec<u32>> {
    let loader = fs::read_link("/proc/self")?.to_str().and_then(|number| number.parse().ok());
    let mut children = list_children()?;
    let (mut waiting, mut family) = (roots.to_vec(), Vec::new());
    let mut seen = HashSet::new();
    while let Some(number) = waiting.pop() {
        if Some(number) != loader && seen.insert(number) {
            family.push(number);
            waiting.extend(children.remove(&number).unwrap_or_default());
        }
    }
    Ok(family)
}

/// Every process, under the id of its parent.
fn list_children() -> io::Result<HashMap<u32, Vec<u32>>> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for entry in fs::read_dir("/proc")? {
        let entry = entry?;
        let Some(id) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        // It may have ended since it was listed.
        if let Some(parent) = fs::read(entry.path().join("stat")).ok().and_then(|stat| parent_in(&stat)) {
            children.entry(parent).or_default().push(id);
        }
    }
    Ok(children)
}

/// Reads `id (name) state parent ...`, where the name may hold anything.
fn parent_in(stat: &[u8]) -> Option<u32> {
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_pose_as_the_parent() {
        assert_eq!(super::parent_in(b"12 (a) S 99 \xff) R 7 12 12 0"), Some(7));
    }
}
