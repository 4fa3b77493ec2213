//! Asks the kernel which ways of attaching it has, with requests that can only fail.

use std::os::fd::AsFd;

use aya_obj::generated::{bpf_attach_type, bpf_prog_type};

use crate::sys::event::source_number;
use crate::sys::program::{self, Kind};
use crate::sys::rights;

pub const MANY_KPROBES: Kind =
    Kind::new(bpf_prog_type::BPF_PROG_TYPE_KPROBE, bpf_attach_type::BPF_TRACE_KPROBE_MULTI);
pub const MANY_UPROBES: Kind =
    Kind::new(bpf_prog_type::BPF_PROG_TYPE_KPROBE, bpf_attach_type::BPF_TRACE_UPROBE_MULTI);

/// It takes `CONFIG_FPROBE`. A kernel that has that complains of the empty list.
pub fn has_many_kprobes() -> bool {
    let attached =
        program::load_empty(&MANY_KPROBES).map(|empty| program::attach_functions(empty.as_fd(), &[], false));
    matches!(attached, Ok(Err(error)) if error.raw_os_error() == Some(libc::EINVAL))
}

/// It takes Linux 6.6. A kernel that has it complains that the path is no regular file.
pub fn has_many_uprobes() -> bool {
    let attached = program::load_empty(&MANY_UPROBES)
        .map(|empty| program::attach_code(empty.as_fd(), c"/", &[[0; 3]], false));
    matches!(attached, Ok(Err(error)) if error.raw_os_error() == Some(libc::EBADF))
}

/// For `--doctor`: what was found, or else what is wrong and its remedy.
pub type Finding = Result<String, (String, String)>;

pub fn lacking(problem: impl ToString, remedy: &str) -> (String, String) {
    (problem.to_string(), remedy.to_owned())
}

/// Whether the kernel has `kprobe` or `uprobe` events, which the build option gives it.
pub(super) fn has_source(source: &str, option: &str) -> Finding {
    let absent = || lacking("the kernel lacks them", &format!("boot one built with {option}"));
    source_number(source).map(|_| String::new()).ok_or_else(absent)
}

pub(super) fn perf_events() -> Finding {
    rights::perf_restriction().map_or(Ok(String::new()), |problem| Err(lacking(problem, rights::PERF_REMEDY)))
}

pub(super) fn quick(is_supported: bool, needed: &str) -> Finding {
    let slow = || lacking("each function is attached and detached on its own", &format!("boot {needed}"));
    is_supported.then(String::new).ok_or_else(slow)
}
