//! A process that undoes one change to the kernel when the loader is done with it, or has been killed.

use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
use std::{mem, ptr};

/// A killed loader's descriptors close in no set order, and the kernel refuses while one of them is in use.
const TRIES: u32 = 6000;
const PAUSE: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };

#[derive(Debug)]
pub struct Janitor {
    process: libc::pid_t,
    /// The janitor acts when this is closed.
    leash: Option<PipeWriter>,
}

impl Janitor {
    /// It will write `command` to `file`.
    pub fn start(file: &File, command: &str) -> io::Result<Janitor> {
        let (watched, leash) = io::pipe()?;
        // SAFETY: the child makes only system calls, on memory that it has a copy of, and never returns.
        unsafe {
            match libc::fork() {
                ..0 => Err(io::Error::last_os_error()),
                0 => serve(watched.as_raw_fd(), file.as_raw_fd(), command.as_bytes()),
                process => Ok(Janitor { process, leash: Some(leash) }),
            }
        }
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        drop(self.leash.take());
        // SAFETY: the process is our child, and no status is asked for.
        unsafe { libc::waitpid(self.process, ptr::null_mut(), 0) };
    }
}

/// # Safety
///
/// It closes all other descriptors, so only a child that will run nothing else may call it.
unsafe fn serve(watched: i32, file: i32, command: &[u8]) -> ! {
    // SAFETY: every pointer is to a live value of the right size.
    unsafe {
        let mut signals = mem::zeroed();
        libc::sigfillset(&mut signals);
        libc::sigprocmask(libc::SIG_SETMASK, &signals, ptr::null_mut());
        libc::setsid();
        libc::prctl(libc::PR_SET_NAME, c"aeonix-janitor".as_ptr());
        let (low, high) = (watched.min(file) as u32, watched.max(file) as u32);
        for (first, end) in [(0, low), (low + 1, high), (high + 1, u32::MAX)] {
            if first < end {
                libc::syscall(libc::SYS_close_range, first, end - 1, 0);
            }
        }
        let mut byte = 0_u8;
        libc::read(watched, (&raw mut byte).cast(), 1);
        for _ in 0..TRIES {
            let written = libc::write(file, command.as_ptr().cast(), command.len());
            if written >= 0 || *libc::__errno_location() != libc::EBUSY {
                break;
            }
            libc::nanosleep(&PAUSE, ptr::null_mut());
        }
        libc::_exit(0)
    }
}
