//! Switches a test VM's full preemption off for a while.

use std::fs::File;
use std::io::{self, Read, Write};

use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::context::is_in_vm;

/// Whether the kernel was built to preempt its own code at all. Debian's for arm64 is not.
pub fn is_possible() -> bool {
    rustix::system::uname().version().to_string_lossy().contains("PREEMPT")
}

/// While this lives, the kernel switches tasks only where its code offers to, and the loader uses trampolines.
pub struct Voluntary(File);

impl Voluntary {
    /// Gives `None` on a kernel that does not preempt fully, or has no such mode to change to.
    pub fn begin() -> Option<Voluntary> {
        assert!(is_in_vm(), "only a test VM's settings may be changed");
        let mut setting = match open_setting() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            opened => opened.expect("cannot open the preemption mode"),
        };
        let mut modes = String::new();
        setting.read_to_string(&mut modes).expect("cannot read the preemption mode");
        (modes.contains("(full)") && modes.contains("voluntary")).then(|| {
            setting.write_all(b"voluntary").expect("cannot change the preemption mode");
            Voluntary(setting)
        })
    }
}

impl Drop for Voluntary {
    fn drop(&mut self) {
        self.0.write_all(b"full").expect("cannot restore the preemption mode");
    }
}

/// The mount is attached nowhere, since the loader would find tracefs through a visible debugfs.
fn open_setting() -> io::Result<File> {
    let context = fsopen("debugfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    Ok(openat(root, "sched/preempt", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?.into())
}
