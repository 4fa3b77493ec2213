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

/// Opens a folder of a file system such as cgroup2 by its id. That takes `CAP_DAC_READ_SEARCH`.
pub fn open_kernfs_node(mount: &std::fs::File, id: u64) -> io::Result<std::fs::File> {
    use std::os::fd::{AsRawFd, FromRawFd};

    /// `struct file_handle`, of the type `FILEID_KERNFS`.
    #[repr(C)]
    struct Handle(u32, i32, u64);
    let (handle, flags) = (Handle(size_of::<u64>() as u32, 0xfe, id), libc::O_DIRECTORY | libc::O_CLOEXEC);
    // SAFETY: the handle is as long as it says, and the result is a new descriptor that nothing else owns.
    unsafe {
        match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const handle, flags) {
            ..0 => Err(io::Error::last_os_error()),
            descriptor => Ok(std::fs::File::from_raw_fd(descriptor as i32)),
        }
    }
}
