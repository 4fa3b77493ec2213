//! The code that a process has mapped, and the files behind it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags};

/// A range of executable memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    /// Where it starts in its file.
    pub offset: u64,
    pub device: u64,
    /// 0 if it has no file.
    pub inode: u64,
    /// As its process sees it, or a word such as `[vdso]`.
    pub path: PathBuf,
}

impl Mapping {
    /// A path that leads to the very file while the mapping lasts, even if that is deleted or in a container.
    /// Following it takes `CAP_SYS_ADMIN` or `CAP_CHECKPOINT_RESTORE`.
    pub fn link(&self, process: u32) -> PathBuf {
        format!("/proc/{process}/map_files/{:x}-{:x}", self.addresses.start, self.addresses.end).into()
    }
}

/// The executable mappings of a process, from the lowest up.
pub fn read(process: u32) -> io::Result<Vec<Mapping>> {
    let lines = fs::read(format!("/proc/{process}/maps"))?;
    Ok(lines.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Reads `start-end permissions offset major:minor inode path`.
pub(super) fn parse(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut field = || str::from_utf8(fields.next()?).ok();
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = field()?.split_once('-')?;
    field().filter(|permissions| permissions.contains('x'))?;
    let (offset, (major, minor), inode) = (hex(field()?)?, field()?.split_once(':')?, field()?.parse().ok()?);
    Some(Mapping {
        addresses: hex(start)?..hex(end)?,
        offset,
        device: rustix::fs::makedev(hex(major)? as u32, hex(minor)? as u32),
        inode,
        path: mapped_path(fields.next().unwrap_or_default().trim_ascii_start()),
    })
}

/// The path in one of the kernel's descriptions of a mapping.
pub fn mapped_path(text: &[u8]) -> PathBuf {
    OsStr::from_bytes(text.strip_suffix(b" (deleted)").unwrap_or(text)).into()
}

/// Holds on to whatever is at a path, without the effects that opening a device or a FIFO has.
pub fn pin(path: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// The same under a process's root directory, which symbolic links do not lead out of.
pub fn pin_under(root: &OwnedFd, path: &Path) -> io::Result<OwnedFd> {
    let (flags, resolve) =
        (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS);
    Ok(rustix::fs::openat2(root, path, flags, Mode::empty(), resolve)?)
}

/// A path that leads to an open file.
pub fn path_of(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Opens a file for reading, unless that could block.
pub fn open_regular(path: &Path) -> io::Result<File> {
    if path.metadata()?.is_file() {
        File::open(path)
    } else {
        Err(io::Error::other("it is not a regular file"))
    }
}
