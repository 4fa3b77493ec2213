//! The kernel's announcements of devices that come and go.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{io, mem};

const FROM_KERNEL: u32 = 1;

/// Each read gives one, which starts as `online@/devices/system/cpu/cpu1` does. None blocks.
pub fn listen() -> io::Result<OwnedFd> {
    let kind = libc::SOCK_DGRAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: the address holds only integers and has the size given, and nothing else owns the new descriptor.
    unsafe {
        let socket = match libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_KOBJECT_UEVENT) {
            ..0 => return Err(io::Error::last_os_error()),
            socket => OwnedFd::from_raw_fd(socket),
        };
        let mut address: libc::sockaddr_nl = mem::zeroed();
        (address.nl_family, address.nl_groups) = (libc::AF_NETLINK as u16, FROM_KERNEL);
        match libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32) {
            0 => Ok(socket),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
