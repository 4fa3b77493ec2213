//! Reaches the kernel's own file systems without a mount that anyone else can see.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

/// A mount that is attached to no folder, and ends with its descriptor. Making one takes `CAP_SYS_ADMIN`.
#[derive(Debug)]
pub struct Detached(OwnedFd);

impl Detached {
    pub fn mount(file_system: &str) -> io::Result<Detached> {
        let context = fsopen(file_system, FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        Ok(Detached(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?))
    }

    /// Takes a mount that is there already, for a caller that may not make one.
    pub fn existing(path: &str) -> io::Result<Detached> {
        File::open(path).map(|folder| Detached(folder.into()))
    }

    pub fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        Ok(openat(&self.0, path, flags | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    pub fn read(&self, path: &str) -> io::Result<String> {
        io::read_to_string(self.open(path, OFlags::RDONLY)?)
    }
}
