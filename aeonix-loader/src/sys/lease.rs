//! Read leases, by which the kernel holds back whoever opens a file for writing until the holder has let go.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const F_SETSIG: c_int = 10;

/// Fails with `WouldBlock` while someone has the file open for writing.
pub fn take(file: &File) -> io::Result<()> {
    // A lease comes with a signal for its holder, which would end the process. This one is ignored by default.
    control(file, F_SETSIG, libc::SIGURG)?;
    control(file, libc::F_SETLEASE, libc::F_RDLCK)?;
    control(file, libc::F_SETOWN, 0).map(drop)
}

/// Whether a writer is waiting, or has tired of it.
pub fn is_broken(file: &File) -> bool {
    control(file, libc::F_GETLEASE, 0).is_ok_and(|lease| lease == libc::F_UNLCK)
}

pub fn release(file: &File) {
    _ = control(file, libc::F_SETLEASE, libc::F_UNLCK);
}

fn control(file: &File, command: c_int, argument: c_int) -> io::Result<c_int> {
    // SAFETY: each of the commands above takes an integer, and touches no memory.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}
