//! Asks the kernel whether one link can serve many targets, with requests that can only fail.

use std::os::fd::AsFd;

use aya_obj::generated::{bpf_attach_type, bpf_prog_type};

use crate::sys::program::{self, Kind};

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
