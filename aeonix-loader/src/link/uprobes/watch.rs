//! Notices when a traced file is replaced or written to.

use aeonix_binary::{FileId, Source, mappings};

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::symbols::numbers::numbers_in;
use crate::sys::lease;

/// A file, and a path that has led to it.
#[derive(Debug)]
pub struct Watch {
    pub path: PathBuf,
    file: Arc<File>,
    status: Metadata,
    /// Breakpoints stay at their offsets when a file gets new content, and would land inside its instructions.
    /// A lease holds the writer back until they are gone.
    is_leased: bool,
    /// Whether the path has moved on to another file.
    pub is_retired: bool,
}

impl Watch {
    pub fn of(source: &Source) -> Watch {
        let Source { path, file, status } = source;
        let is_leased = lease::take(file).is_ok();
        Watch { path: path.clone(), file: file.clone(), status: status.clone(), is_leased, is_retired: false }
    }

    /// Fails while there is no file, or someone is known to be writing it.
    pub fn open(path: &Path) -> io::Result<Watch> {
        let file = Arc::new(mappings::open_regular(path)?);
        let is_leased = match lease::take(&file) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
            taken => taken.is_ok(),
        };
        Ok(Watch { path: path.into(), status: file.metadata()?, file, is_leased, is_retired: false })
    }

    pub fn id(&self) -> FileId {
        (self.status.dev(), self.status.ino())
    }

    pub fn is_leased(&self) -> bool {
        self.is_leased
    }

    /// Whether its content has changed, or is about to.
    pub fn is_written(&self) -> bool {
        if self.is_leased { lease::is_broken(&self.file) } else { self.has_changed() }
    }

    pub fn has_changed(&self) -> bool {
        let stamp = |status: &Metadata| (status.size(), status.mtime(), status.mtime_nsec());
        self.file.metadata().is_ok_and(|now| stamp(&now) != stamp(&self.status))
    }

    pub fn is_replaced(&self) -> bool {
        !self.is_retired && self.path.metadata().is_ok_and(|now| (now.dev(), now.ino()) != self.id())
    }

    /// Whether it is deleted and no process can be running it, so that holding on would only waste its space.
    pub fn is_abandoned(&self) -> bool {
        let may_run = |process| match mappings::read(process) {
            Ok(all) => all.iter().any(|mapping| mapping.inode == self.status.ino()),
            Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
        };
        self.file.metadata().is_ok_and(|now| now.nlink() == 0)
            && !numbers_in("/proc").into_iter().any(may_run)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        lease::release(&self.file);
    }
}
