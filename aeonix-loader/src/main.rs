//! The `aeonix-load` command.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::ExitCode;

use aeonix_loader::{Loader, command};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

// The standard library would take its unwinder from libgcc_s. With that linked in, the command needs only libc.
#[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))]
#[link(name = "gcc_eh", kind = "static", modifiers = "+whole-archive,-bundle")]
#[allow(unsafe_code, reason = "the block declares nothing")]
unsafe extern "C" {}

/// By default glibc grows a thread's heap by a system call for every page or two, which slows the compiler.
#[allow(unsafe_code, reason = "no safe wrapper has `mallopt`")]
fn grow_heaps_in_large_steps() {
    #[cfg(target_env = "gnu")]
    for (setting, size) in [(libc::M_TOP_PAD, 6 << 20), (libc::M_MMAP_THRESHOLD, 8 << 20)] {
        // SAFETY: no other thread runs yet, and both settings take any size.
        unsafe { libc::mallopt(setting, size) };
    }
}

/// On Linux 6.1, a command that `unshare --time` starts is outside the new namespace, and can start no thread until it
/// enters. Later kernels enter it at `execve`.
fn enter_time_namespace_of_children() {
    const OF_CHILDREN: &str = "/proc/self/ns/time_for_children";
    if fs::read_link("/proc/self/ns/time").ok() != fs::read_link(OF_CHILDREN).ok()
        && let Ok(namespace) = File::open(OF_CHILDREN)
    {
        // Without the right to, starting the first thread gives the error.
        _ = move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Time));
    }
}

fn main() -> ExitCode {
    enter_time_namespace_of_children();
    grow_heaps_in_large_steps();
    if let Some(status) = aeonix_bpf::usage::describe_if_asked(command::definition) {
        return status;
    }
    // Freeing what it holds would only delay the exit.
    let loader = Box::leak(Box::new(Loader::new()));
    ExitCode::from(command::run(loader, std::env::args_os()))
}
