//! The kernel's announcements of modules and CPUs that come and go.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::{io, mem};

use rustix::io::Errno;

const FROM_KERNEL: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Uevent {
    ModuleRemoved(String),
    CpuOnline(u32),
    /// Some found no room.
    Overflow,
}

#[derive(Debug)]
pub struct Uevents(Arc<OwnedFd>);

impl Uevents {
    pub fn open() -> io::Result<Uevents> {
        Ok(Uevents(Arc::new(listen()?)))
    }

    /// Those that have come since the last call.
    pub fn take(&self) -> Vec<Uevent> {
        let (mut events, mut message) = (Vec::new(), [0; 256]);
        loop {
            match rustix::io::read(&self.0, &mut message) {
                Ok(length) => events.extend(parse(&message[..length])),
                Err(Errno::NOBUFS) => events.push(Uevent::Overflow),
                Err(_) => return events,
            }
        }
    }

    /// It is readable after any announcement, also one that [`take`](Self::take) leaves out.
    pub fn descriptor(&self) -> Arc<OwnedFd> {
        self.0.clone()
    }
}

/// A message starts with `ACTION@PATH` and a zero byte.
fn parse(message: &[u8]) -> Option<Uevent> {
    let (action, path) = str::from_utf8(message.split(|&byte| byte == 0).next()?).ok()?.split_once('@')?;
    match action {
        "remove" => path
            .strip_prefix("/module/")
            .filter(|name| !name.contains('/'))
            .map(|name| Uevent::ModuleRemoved(name.into())),
        "online" => path.strip_prefix("/devices/system/cpu/cpu")?.parse().ok().map(Uevent::CpuOnline),
        _ => None,
    }
}

/// Each read gives one, which starts as `online@/devices/system/cpu/cpu1` does. None blocks.
fn listen() -> io::Result<OwnedFd> {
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
