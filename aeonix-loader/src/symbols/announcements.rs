//! The kernel's announcements that bear on names.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::io::Errno;

use crate::sys::uevents;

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
        Ok(Uevents(Arc::new(uevents::listen()?)))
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
