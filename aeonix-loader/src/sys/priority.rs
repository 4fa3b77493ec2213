//! Keeps a thread from being preempted in a map operation.
//!
//! For as long as one lasts, the kernel skips every kprobe, perf tracepoint and sample on that CPU, also those of a
//! task that has taken the CPU over. A real-time thread keeps it until the operation is done.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_NEEDED: AtomicBool = AtomicBool::new(false);

/// It is needed on a kernel that preempts, whatever the trace's own hooks are, since those of other tracers suffer too.
pub fn set_needed(is_needed: bool) {
    IS_NEEDED.store(is_needed, Ordering::Relaxed);
}

/// Without `CAP_SYS_NICE` the operation runs as it is, and the kernel's count of skipped hits tells of any harm.
pub fn unpreempted<T>(operation: impl FnOnce() -> T) -> T {
    if !IS_NEEDED.load(Ordering::Relaxed) {
        return operation();
    }
    // SAFETY: it only asks about the calling thread.
    let policy = unsafe { libc::sched_getscheduler(0) };
    let is_raised = matches!(policy, libc::SCHED_OTHER | libc::SCHED_BATCH | libc::SCHED_IDLE)
        && set_policy(libc::SCHED_FIFO, 1);
    let result = operation();
    if is_raised {
        set_policy(policy, 0);
    }
    result
}

fn set_policy(policy: i32, sched_priority: i32) -> bool {
    // SAFETY: it reads the one structure, and changes only the calling thread.
    unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) == 0 }
}
