//! Defines uprobes in tracefs. Only those can follow a process into its children: the kernel would try to make a
//! child's copy of any other from a path in the child's memory, with the child's rights, and fail its `fork`.
//!
//! A definition outlives its process. Without a perf event it does nothing, and the next trace removes it.

use std::ffi::CString;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use aeonix_binary::mappings::path_of;
use rustix::fs::{MemfdFlags, OFlags, memfd_create};

use crate::sys::event::{Event, source_number};
use crate::sys::mount::Detached;

/// Has a file for each group, which its loader keeps locked.
const OWNERS: &str = "/run/aeonix-uprobes";

/// How long to wait for threads that are still closing their copies of an event, in steps of [`PAUSE`].
const MOST_PAUSES: u32 = 40;
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Tracefs {
    root: Detached,
    definitions: File,
}

impl Tracefs {
    /// Takes `CAP_SYS_ADMIN`. The mount is attached nowhere, so no one else sees it.
    pub fn open() -> io::Result<Tracefs> {
        let root = Detached::mount("tracefs").or_else(|_| Detached::existing("/sys/kernel/tracing"))?;
        // Truncating it would remove everyone's definitions.
        let tracefs =
            Tracefs { definitions: root.open("uprobe_events", OFlags::WRONLY | OFlags::APPEND)?, root };
        tracefs.remove_abandoned();
        Ok(tracefs)
    }

    fn remove_abandoned(&self) {
        for entry in fs::read_dir(OWNERS).into_iter().flatten().flatten() {
            if let Ok(owner) = File::open(entry.path())
                && owner.try_lock().is_ok()
                && !is_in_use(&owner)
            {
                self.remove(&entry.file_name().to_string_lossy());
            }
        }
    }

    /// Gives whether the group is gone.
    fn remove(&self, group: &str) -> bool {
        let removed = self.command(&format!("-:{group}/"));
        let is_gone = removed.err().is_none_or(|error| error.kind() == io::ErrorKind::NotFound);
        if is_gone {
            _ = fs::remove_file(Path::new(OWNERS).join(group));
        }
        is_gone
    }

    fn command(&self, line: &str) -> io::Result<()> {
        (&self.definitions).write_all(format!("{line}\n").as_bytes())
    }
}

/// Events that are removed together, once their perf events are closed.
#[derive(Debug)]
pub struct Group {
    tracefs: Arc<Tracefs>,
    name: String,
    /// An empty file that nothing runs. See [`is_in_use`].
    owner: File,
    events: usize,
    has_siblings: bool,
}

impl Group {
    pub fn new(tracefs: Arc<Tracefs>) -> io::Result<Group> {
        let name = format!("aeonix_{}_{:x}", std::process::id(), RandomState::new().hash_one(()) as u32);
        let owner =
            match fs::create_dir_all(OWNERS).and_then(|()| File::create_new(Path::new(OWNERS).join(&name))) {
                Ok(owner) => owner,
                Err(_) => memfd_create(&name, MemfdFlags::CLOEXEC)?.into(),
            };
        owner.lock()?;
        Ok(Group { tracefs, name, owner, events: 0, has_siblings: false })
    }

    /// Makes one event of some places in a file, each an offset and that of a semaphore. Gives its id.
    pub fn define(&mut self, file: &File, places: &[(u64, u64)], is_uretprobe: bool) -> io::Result<u64> {
        let event = format!("{}/e{}", self.name, self.events);
        self.events += 1;
        let define = |file: &File, (offset, semaphore): (u64, u64)| {
            let (kind, path) = (if is_uretprobe { 'r' } else { 'p' }, path_of(file));
            self.tracefs.command(&format!("{kind}:{event} {}:{offset:#x}({semaphore:#x})", path.display()))
        };
        if places.len() > 1 {
            self.has_siblings = true;
            define(&self.owner, (0, CANARY_SEMAPHORE))?;
        }
        places.iter().try_for_each(|&place| define(file, place))?;
        self.tracefs.root.read(&format!("events/{event}/id"))?.trim().parse().map_err(io::Error::other)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        for _ in 0..MOST_PAUSES {
            if !(self.has_siblings && is_in_use(&self.owner)) && self.tracefs.remove(&self.name) {
                return;
            }
            thread::sleep(PAUSE);
        }
    }
}

const CANARY_SEMAPHORE: u64 = 2;

/// The kernel refuses to remove an event with one uprobe while it is in use. One with several it frees regardless,
/// and then runs on freed memory. So each of those also probes the owner's file: as long as anyone has one
/// enabled, the kernel refuses a second semaphore for that place.
fn is_in_use(owner: &File) -> bool {
    let probe = || {
        let path = CString::new(path_of(owner).into_os_string().into_vec()).ok()?;
        let (source, semaphore) = (source_number("uprobe")?, 2 * CANARY_SEMAPHORE);
        Event::Uprobe { source, path: &path, offset: 0, semaphore, on_return: false }.open().ok()
    };
    probe().is_none()
}
