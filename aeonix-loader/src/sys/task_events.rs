//! Perf events on single threads, through which the kernel keeps a uprobe to their processes.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{io, mem};

use aya_obj::generated::{perf_event_attr, perf_event_sample_format, perf_sw_ids, perf_type_id};
use rustix::io::{Errno, retry_on_intr};

use super::event;

/// The kernel's "any CPU".
const ANYWHERE: u32 = u32::MAX;

/// How an event on a thread is made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cover {
    /// Whether the threads and processes that come from it get copies.
    pub is_inherited: bool,
    /// Whether to keep the scheduler from swapping those copies between threads. See [`can_forbid_swaps`].
    pub forbids_swaps: bool,
    /// Whether the thread's present memory gets no breakpoints.
    pub awaits_exec: bool,
}

impl Cover {
    /// Opens one of tracefs's events for a thread, or with 0 for the caller. It need not count: a uprobe's program
    /// runs in every process that has the event at all.
    pub fn open(self, id: u64, thread: u32) -> io::Result<OwnedFd> {
        self.open_any(perf_type_id::PERF_TYPE_TRACEPOINT, id, thread)
    }

    fn open_any(self, source: perf_type_id, config: u64, thread: u32) -> io::Result<OwnedFd> {
        let mut to = attributes(source, config);
        to.set_disabled(1);
        to.set_inherit(self.is_inherited.into());
        to.set_enable_on_exec(self.awaits_exec.into());
        if self.forbids_swaps {
            use perf_event_sample_format::{PERF_SAMPLE_READ, PERF_SAMPLE_TID};
            to.sample_type = PERF_SAMPLE_READ as u64 | PERF_SAMPLE_TID as u64;
        }
        event::open(&mut to, thread as i32, ANYWHERE)
    }

    fn open_dummy(self, thread: u32) -> io::Result<OwnedFd> {
        self.open_any(perf_type_id::PERF_TYPE_SOFTWARE, perf_sw_ids::PERF_COUNT_SW_DUMMY as u64, thread)
    }
}

fn attributes(source: perf_type_id, config: u64) -> perf_event_attr {
    // SAFETY: the structure holds only integers.
    perf_event_attr { type_: source as u32, config, ..unsafe { mem::zeroed() } }
}

/// From Linux 6.12 an inherited event may ask for each thread's own count, and then stays with its thread.
pub fn can_forbid_swaps() -> bool {
    Cover { is_inherited: true, forbids_swaps: true, awaits_exec: false }.open_dummy(0).is_ok()
}

/// Whether a thread is there, and has not begun to exit.
pub fn is_alive(thread: u32) -> bool {
    Cover::default().open_dummy(thread).is_ok()
}

/// Has the calling thread run ahead of all ordinary ones, if it may.
pub fn run_first() {
    // SAFETY: the kernel only reads the structure.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 }) };
}

/// Has a command send its process id before its `execve`, and wait for an answer: 0, or the number of an error.
pub fn ask_before_exec(command: &mut Command, socket: UnixStream) {
    let ask = move || {
        let id = rustix::process::getpid().as_raw_nonzero().get();
        retry_on_intr(|| rustix::io::write(&socket, &id.to_ne_bytes()))?;
        let mut answer = [0; 4];
        match (retry_on_intr(|| rustix::io::read(&socket, &mut answer))?, i32::from_ne_bytes(answer)) {
            (4, 0) => Ok(()),
            (4, errno) => Err(io::Error::from_raw_os_error(errno)),
            _ => Err(Errno::PIPE.into()),
        }
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(ask) };
}
