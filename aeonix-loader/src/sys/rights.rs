//! What the kernel asks of a process that is not root.

use std::{fs, io};

use rustix::thread::{CapabilitySet, capabilities};

use super::event::{Event, source_number};

pub const PERF_REMEDY: &str = "run `sysctl kernel.perf_event_paranoid=2`, or add CAP_SYS_ADMIN";
pub const UPROBE_REMEDY: &str = "add CAP_SYS_ADMIN, or boot Linux 6.6 or later";

/// From this level on, Debian's and Ubuntu's kernels keep every perf event for administrators.
const FORBIDDING_PARANOIA: i32 = 3;

/// Whether the process has `CAP_SYS_ADMIN`, which stands for all the other capabilities of tracing.
pub fn is_administrator() -> bool {
    capabilities(None).is_ok_and(|held| held.effective.contains(CapabilitySet::SYS_ADMIN))
}

/// Whether the kernel says that it keeps its memory from root. It says nothing where securityfs is not mounted.
pub fn is_locked_down() -> bool {
    fs::read_to_string("/sys/kernel/security/lockdown").is_ok_and(|modes| modes.contains("[confidentiality]"))
}

/// The setting that keeps this process from opening perf events, if there is one.
pub fn perf_restriction() -> Option<String> {
    let level: i32 = fs::read_to_string("/proc/sys/kernel/perf_event_paranoid").ok()?.trim().parse().ok()?;
    (level >= FORBIDDING_PARANOIA && !is_administrator()).then(|| {
        format!("kernel.perf_event_paranoid is {level}, which forbids perf events even with CAP_PERFMON")
    })
}

/// Puts a [`perf_restriction`] and its remedy in place of a bare "permission denied".
pub fn explain_perf_error(error: io::Error) -> io::Error {
    match perf_restriction() {
        Some(problem) if error.kind() == io::ErrorKind::PermissionDenied => {
            io::Error::new(error.kind(), format!("{problem}; {PERF_REMEDY}"))
        }
        _ => error,
    }
}

/// Whether `CAP_PERFMON` is too little for a uprobe's perf event. The kernel checks that before it looks at the
/// path, and this one is no file, so nothing is ever probed.
pub fn are_uprobes_reserved() -> bool {
    let is_refused = |source| {
        let event = Event::Uprobe { source, path: c"/", offset: 0, semaphore: 0, on_return: false };
        event.open().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    };
    !is_administrator() && perf_restriction().is_none() && source_number("uprobe").is_some_and(is_refused)
}
