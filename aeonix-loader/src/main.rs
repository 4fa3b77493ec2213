//! The `aeonix-load` command.

use std::process::ExitCode;

use aeonix_loader::{Loader, command};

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

fn main() -> ExitCode {
    grow_heaps_in_large_steps();
    if let Some(status) = aeonix_bpf::usage::describe_if_asked(command::definition) {
        return status;
    }
    // Freeing what it holds would only delay the exit.
    let loader = Box::leak(Box::new(Loader::new()));
    ExitCode::from(command::run(loader, std::env::args_os()))
}
