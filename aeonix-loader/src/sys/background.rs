//! Has the kernel close descriptors on a thread of its own.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::io_uring::{IoringRegisterOp, io_uring_params, io_uring_register, io_uring_setup};
use rustix::thread::{SecureComputingMode, secure_computing_mode};

/// Returns at once, though the last close of each would wait. Where the kernel does not allow that, it closes them itself.
///
/// An io_uring holds the files that are registered with it, and the kernel takes a closed one apart in a work queue.
pub fn close(descriptors: Vec<OwnedFd>) {
    // A seccomp filter may answer these calls with a signal.
    if !descriptors.is_empty() && matches!(secure_computing_mode(), Ok(SecureComputingMode::Disabled)) {
        let holder = hold(&descriptors);
        drop(descriptors);
        drop(holder);
    }
}

fn hold(descriptors: &[OwnedFd]) -> io::Result<OwnedFd> {
    let numbers: Vec<i32> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    // SAFETY: the parameters name no other descriptor.
    let ring = unsafe { io_uring_setup(1, &mut io_uring_params::default()) }?;
    // SAFETY: the kernel reads that many numbers, each of a descriptor that is open.
    unsafe {
        io_uring_register(
            &ring,
            IoringRegisterOp::RegisterFiles,
            numbers.as_ptr().cast(),
            numbers.len() as u32,
        )
    }?;
    Ok(ring)
}
