//! Signal handling for the command. The library only blocks a signal on a thread of its own.
//!
//! The usual crates restart interrupted system calls, and breaking into a stalled `write` is the point here.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, mem, ptr};

use libc::c_int;
use rustix::event::{EventfdFlags, eventfd};
use rustix::process::Pid;

/// It does nothing by default, so one that arrives late is harmless.
const NUDGE: c_int = libc::SIGURG;

static CAUGHT: AtomicBool = AtomicBool::new(false);
static USER_SIGNAL: AtomicBool = AtomicBool::new(false);
static BELL: OnceLock<OwnedFd> = OnceLock::new();

/// A descriptor that becomes readable when a signal is caught or [`ring`] is called.
pub fn bell() -> io::Result<BorrowedFd<'static>> {
    let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    Ok(BELL.get_or_init(|| bell).as_fd())
}

pub fn ring() {
    if let Some(bell) = BELL.get() {
        _ = rustix::io::write(bell, &1_u64.to_ne_bytes());
    }
}

/// Whether SIGINT or SIGTERM has come since [`Handlers::install`].
pub fn caught() -> bool {
    CAUGHT.load(Ordering::SeqCst)
}

extern "C" fn on_end(_: c_int) {
    CAUGHT.store(true, Ordering::SeqCst);
    // rustix leaves `errno` alone, which the interrupted code may be about to read.
    ring();
}

/// Whether SIGUSR1 has come since the last call.
pub fn take_user_signal() -> bool {
    USER_SIGNAL.swap(false, Ordering::SeqCst)
}

extern "C" fn on_user_signal(_: c_int) {
    USER_SIGNAL.store(true, Ordering::SeqCst);
}

extern "C" fn on_nudge(_: c_int) {}

/// Handlers that last until this is dropped.
pub struct Handlers(Vec<(c_int, libc::sigaction)>);

impl Handlers {
    /// Catches SIGINT and SIGTERM.
    pub fn install() -> Handlers {
        CAUGHT.store(false, Ordering::SeqCst);
        Handlers(vec![handle(libc::SIGINT, on_end), handle(libc::SIGTERM, on_end)])
    }

    /// Catches SIGUSR1.
    pub fn install_user_signal() -> Handlers {
        Handlers(vec![handle(libc::SIGUSR1, on_user_signal)])
    }

    /// Makes [`nudge`] take effect.
    pub fn install_nudge() -> Handlers {
        Handlers(vec![handle(NUDGE, on_nudge)])
    }
}

impl Drop for Handlers {
    fn drop(&mut self) {
        for (signal, before) in &self.0 {
            // SAFETY: the action is the one that the kernel gave for this signal.
            unsafe { libc::sigaction(*signal, before, ptr::null_mut()) };
        }
    }
}

fn handle(signal: c_int, handler: extern "C" fn(c_int)) -> (c_int, libc::sigaction) {
    // SAFETY: zeros are a valid action with an empty mask, and all handlers are safe to run at any point.
    unsafe {
        let (mut action, mut before): (libc::sigaction, libc::sigaction) = (mem::zeroed(), mem::zeroed());
        action.sa_sigaction = handler as libc::sighandler_t;
        libc::sigaction(signal, &action, &mut before);
        (signal, before)
    }
}

/// Interrupts the system call that one of this process's threads is waiting in.
pub fn nudge(thread: Pid) {
    // SAFETY: no address is passed.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread.as_raw_nonzero().get(), NUDGE) };
}

/// Has the calling thread's writes to a closed pipe fail, where they would kill a process that does not ignore SIGPIPE.
pub fn block_broken_pipe() {
    // SAFETY: a set of signals holds only integers, and the calls touch nothing but it and the thread's mask.
    unsafe {
        let mut set: libc::sigset_t = mem::zeroed();
        libc::sigaddset(&mut set, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
    }
}
