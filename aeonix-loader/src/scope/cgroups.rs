//! Version 2 cgroups.
//!
//! They are reached through a mount that is there already, since mounting the hierarchy again would reset its options.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use aeonix_binary::mappings::path_of;
use rustix::fs::{AtFlags, fstatfs, statat};

use crate::error::{Error, Result};
use crate::sys::mount;

const MAGIC: i64 = 0x6367_7270;
const ROOT_ID: u64 = 1;

#[derive(Debug)]
pub struct Cgroup {
    /// For messages.
    pub name: String,
    pub id: u64,
    folder: File,
}

/// As much of the hierarchy as the loader can reach.
pub(super) struct Hierarchy {
    /// The true root, or else what is mounted.
    top: File,
    mount: PathBuf,
    /// The mounted cgroup, as the loader's cgroup namespace names it.
    mounted: PathBuf,
}

impl Cgroup {
    pub(super) fn open(path: &Path, name: String) -> io::Result<Cgroup> {
        let folder = File::open(path)?;
        let metadata = folder.metadata()?;
        if !metadata.is_dir() || fstatfs(&folder)?.f_type != MAGIC {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(Cgroup { name, id: metadata.ino(), folder })
    }

    pub(super) fn find(path: &Path) -> Result<Cgroup> {
        let name = format!("the cgroup {}", path.display());
        let refuse = |reason: String| Error::Scope { name: name.clone(), reason };
        if path.is_dir()
            && let Ok(cgroup) = Cgroup::open(path, name.clone())
        {
            return Ok(cgroup);
        }
        let hierarchy = Hierarchy::open().map_err(&refuse)?;
        // A line of /proc/PID/cgroup starts with this.
        let path = path.to_str().and_then(|text| text.strip_prefix("0::")).map_or(path, Path::new);
        let folder = hierarchy.folder_of(path).filter(|_| !path.as_os_str().is_empty());
        folder.and_then(|folder| Cgroup::open(&folder, name.clone()).ok()).ok_or_else(|| {
            refuse(format!(
                "there is no such version 2 cgroup; give a folder under {}, or a path from /proc/PID/cgroup",
                hierarchy.mount.display()
            ))
        })
    }

    pub fn is_removed(&self) -> bool {
        statat(&self.folder, "cgroup.procs", AtFlags::empty()).is_err()
    }

    /// The ids of those in it or below it that the loader's PID namespace has.
    pub fn processes(&self) -> Vec<u32> {
        self.members("cgroup.procs")
    }

    pub fn threads(&self) -> Vec<u32> {
        self.members("cgroup.threads")
    }

    fn members(&self, list: &str) -> Vec<u32> {
        // A cgroup may be removed at any time.
        let lists = folders_from(path_of(&self.folder))
            .filter_map(|folder| fs::read_to_string(folder.join(list)).ok());
        let ids = |list: String| list.lines().filter_map(|id| id.parse().ok()).collect::<Vec<u32>>();
        lists.flat_map(ids).filter(|&id| id != 0).collect()
    }
}

impl AsFd for Cgroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }
}

impl Hierarchy {
    /// An error is a clause.
    pub fn open() -> std::result::Result<Hierarchy, String> {
        let mounts =
            fs::read("/proc/self/mountinfo").map_err(|error| format!("/proc cannot be read ({error})"))?;
        let open = |line: &str| {
            let fields: Vec<_> = line.split_once(" - cgroup2 ")?.0.split(' ').collect();
            let (mounted, mount) = (PathBuf::from(fields.get(3)?), PathBuf::from(fields.get(4)?));
            // Another mount may lie on top of it.
            let Cgroup { id, folder, .. } = Cgroup::open(&mount, String::new()).ok()?;
            // A container has only its own part mounted. A privileged one may open the root by its id.
            let root = (id != ROOT_ID).then(|| mount::open_kernfs_node(&folder, ROOT_ID).ok()).flatten();
            Some(Hierarchy { top: root.unwrap_or(folder), mount, mounted })
        };
        String::from_utf8_lossy(&mounts)
            .lines()
            .find_map(open)
            .ok_or("the version 2 hierarchy is not mounted".into())
    }

    pub fn folders(&self) -> impl Iterator<Item = PathBuf> + use<> {
        folders_from(path_of(&self.top))
    }

    /// A folder as a path from the top.
    pub fn name_of(&self, folder: &Path) -> PathBuf {
        Path::new("/").join(folder.strip_prefix(path_of(&self.top)).unwrap_or(folder))
    }

    /// For a path as the loader's cgroup namespace has it, which may start with `/..`.
    fn folder_of(&self, path: &Path) -> Option<PathBuf> {
        let path = Path::new("/").join(path);
        let goes_up = |path: &Path| path.components().any(|part| part == Component::ParentDir);
        if let Some(below) = path.strip_prefix(&self.mounted).ok().filter(|below| !goes_up(below)) {
            return Some(self.mount.join(below));
        }
        let id = fs::metadata(&self.mount).ok().filter(|_| !goes_up(&self.mounted))?.ino();
        let is_mounted = |folder: &PathBuf| fs::metadata(folder).is_ok_and(|folder| folder.ino() == id);
        let mut inside = self.name_of(&self.folders().find(is_mounted)?);
        for part in
            self.mounted.components().skip(1).map(|_| Component::ParentDir).chain(path.components().skip(1))
        {
            match part {
                Component::ParentDir => inside.pop().then_some(())?,
                _ => inside.push(part),
            }
        }
        Some(path_of(&self.top).join(inside.strip_prefix("/").ok()?))
    }
}

/// A folder, and all below it.
fn folders_from(top: PathBuf) -> impl Iterator<Item = PathBuf> {
    let mut pending = vec![top];
    std::iter::from_fn(move || {
        let folder = pending.pop()?;
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        pending.extend(
            entries.filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir())).map(|entry| entry.path()),
        );
        Some(folder)
    })
}
