//! Frees programs a few at a time.
//!
//! The kernel frees each program in a work item that takes the lock of the JIT's memory, and a CPU runs 256 items at
//! once. On Linux 6.12 a load that holds the lock can wait for an item of its own, so 256 frees can deadlock it.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{io, thread};

use aya_obj::generated::{bpf_attach_type, bpf_prog_type};

use super::Instance;
use crate::sys::program::{self, Kind};
use crate::sys::{bpf, marker};

const BATCH: usize = 64;

/// A program that takes longer to go is held by someone else.
const DEADLINE: Duration = Duration::from_secs(2);

/// The last descriptors of an instance's programs. It is dropped after their links and program arrays.
#[derive(Debug, Default)]
pub struct Teardown(HashMap<String, OwnedFd>);

impl Instance {
    /// For a program whose link has just been made. If the process is killed, the kernel closes its descriptors in
    /// order, and each link takes a grace period. So a descriptor beside the link spaces the frees out.
    pub fn hold_beside_link(&mut self, name: &str) {
        if let Ok(Ok(copy)) = self.descriptor(name).map(|program| program.try_clone_to_owned()) {
            self.teardown.0.insert(name.to_owned(), copy);
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        let copy = |(name, program): (&str, BorrowedFd<'_>)| {
            Some((name.to_owned(), program.try_clone_to_owned().ok()?))
        };
        let others = self.programs().filter(|(name, _)| !self.teardown.0.contains_key(*name));
        let others: Vec<_> = others.filter_map(copy).collect();
        self.teardown.0.extend(others);
    }
}

impl Drop for Teardown {
    fn drop(&mut self) {
        if self.0.len() <= BATCH {
            return;
        }
        let mut programs: Vec<OwnedFd> = std::mem::take(&mut self.0).into_values().collect();
        let mut can_watch = true;
        while !programs.is_empty() {
            let batch = programs.split_off(programs.len().saturating_sub(BATCH));
            // The batch is closed here whether or not it is watched.
            can_watch = Some(batch).filter(|_| can_watch).is_some_and(|batch| close_and_watch(batch).is_ok());
            if !can_watch {
                // A link gives up its program after one grace period, and the program goes after another.
                _ = bpf::wait_for_grace_period().and_then(|()| bpf::wait_for_grace_period());
            }
            // This queues for the same lock, behind the frees that have begun.
            let kind = Kind::new(
                bpf_prog_type::BPF_PROG_TYPE_RAW_TRACEPOINT,
                bpf_attach_type::BPF_CGROUP_INET_INGRESS,
            );
            _ = program::load_empty(&kind);
        }
    }
}

/// Returns once the work item of each program has begun, which is when it lets go of its maps.
fn close_and_watch(programs: Vec<OwnedFd>) -> io::Result<()> {
    let marker = marker::bind(programs.iter().map(AsFd::as_fd))?;
    drop(programs);
    let start = Instant::now();
    while marker::exists(marker)? {
        if start.elapsed() > DEADLINE {
            return Err(io::ErrorKind::TimedOut.into());
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
