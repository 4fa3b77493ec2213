//! A file that processes have mapped, and the symbols that outlive it.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use aeonix_binary::mappings::path_of;
use aeonix_binary::{Elf, SymbolTable, UnwindTable};
use aeonix_format::unwind::FileKey;
use aeonix_runtime::escaped;

use super::files::reopen;
use super::lock;
use super::tables::Tables;

/// One version of a file that was mapped, or a mapping such as `[vdso]`.
#[derive(Debug)]
pub struct Binary {
    /// No other has the same.
    pub number: u64,
    pub path: PathBuf,
    pub origin: Origin,
    kept: Mutex<Kept>,
    vdso: Option<Content>,
}

/// The bytes of a binary.
#[derive(Clone, Debug)]
pub enum Content {
    File(Arc<File>),
    Vdso { image: Arc<[u8]>, is_compat: bool },
}

impl Content {
    pub fn elf(&self) -> Elf {
        match self {
            Content::File(file) => Elf::of_file(file.clone()),
            Content::Vdso { image, .. } => Elf::of_bytes(image.to_vec()),
        }
    }

    pub fn word_at(&self, offset: u64) -> Option<u64> {
        let mut word = [0; 8];
        match self {
            Content::File(file) => {
                file.read_exact_at(&mut word, offset).ok().map(|()| u64::from_le_bytes(word))
            }
            Content::Vdso { image, .. } => aeonix_format::word_at(image, offset.try_into().ok()?),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    File(Version),
    /// A file that was gone or out of reach.
    Unreached,
    /// Code that has no file.
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    inode: u64,
    size: u64,
    written: SystemTime,
}

impl Version {
    /// `None` for anything but a regular file.
    pub fn of(path: &Path) -> Option<Version> {
        let status = path.metadata().ok().filter(fs::Metadata::is_file)?;
        Some(Version { inode: status.ino(), size: status.len(), written: status.modified().ok()? })
    }
}

#[derive(Debug, Default)]
struct Kept {
    held: Option<Hold>,
    table: Weak<SymbolTable>,
    /// For a copy of a stack that is walked after the file has gone.
    unwind_table: Weak<UnwindTable>,
    /// Whether the kernel has that table already.
    is_installed: bool,
}

impl Kept {
    fn is_safe(&self) -> bool {
        self.held.is_some() || self.table.strong_count() > 0
    }
}

/// An open file, and a token by which such files are counted.
pub type Hold = (OwnedFd, Arc<()>);

impl Binary {
    pub fn new(number: u64, path: PathBuf, origin: Origin) -> Binary {
        Binary { number, path, origin, kept: Mutex::default(), vdso: None }
    }

    pub fn vdso(number: u64, path: PathBuf, content: Content) -> Binary {
        Binary { vdso: Some(content), ..Binary::new(number, path, Origin::Memory) }
    }

    /// For a message.
    pub fn name(&self) -> String {
        escaped(self.path.as_os_str().as_encoded_bytes())
    }

    pub fn size(&self) -> u64 {
        if let Origin::File(version) = self.origin { version.size } else { 0 }
    }

    /// Whether it is anything but code that a process has made.
    pub fn has_content(&self) -> bool {
        self.origin != Origin::Memory || self.vdso.is_some()
    }

    /// If the file is no longer held, it is looked for as the process sees its path.
    pub fn content(&self, process: u32) -> Option<Content> {
        self.open(&lock(&self.kept), Some(process))
    }

    fn open(&self, kept: &Kept, process: Option<u32>) -> Option<Content> {
        let Origin::File(version) = self.origin else { return self.vdso.clone() };
        let open = |pinned: &OwnedFd| {
            (Version::of(&path_of(pinned))? == version).then(|| File::open(path_of(pinned)).ok())?
        };
        let file = match &kept.held {
            Some((pinned, _)) => open(pinned),
            None => open(&reopen(self, process?)?),
        };
        Some(Content::File(file?.into()))
    }

    /// Whether its symbols are sure to outlast its deletion. It never waits for a read, which will make them so.
    pub fn is_safe(&self) -> bool {
        self.kept.try_lock().ok().is_none_or(|kept| kept.is_safe())
    }

    /// Takes hold of the file unless its symbols are safe already, and gives whether it did.
    pub fn hold(&self, open: impl FnOnce() -> Option<Hold>) -> bool {
        let Ok(mut kept) = self.kept.try_lock() else { return false };
        if kept.is_safe() {
            return false;
        }
        kept.held = open();
        kept.held.is_some()
    }

    /// Whether it holds the file that a link in `/proc` leads to.
    pub fn is_held_at(&self, link: &Path) -> bool {
        let own = lock(&self.kept).held.as_ref().and_then(|(file, _)| fs::read_link(path_of(file)).ok());
        own.is_some() && own == fs::read_link(link).ok()
    }

    /// Saves its tables, and closes the file.
    pub fn release(&self, tables: &Tables) {
        self.table(tables, None);
        let mut kept = lock(&self.kept);
        if tables.saves_unwind_tables()
            && !kept.is_installed
            && let Some(Ok(table)) = self.open(&kept, None).map(|content| UnwindTable::read(&content.elf()))
        {
            kept.unwind_table = Arc::downgrade(&tables.keep_unwind_table(table));
        }
        kept.held = None;
    }

    /// Gives the table that was saved, if there is one. The caller is about to give the kernel one in any case.
    pub fn take_unwind_table(&self) -> Option<Arc<UnwindTable>> {
        let mut kept = lock(&self.kept);
        kept.is_installed = true;
        kept.unwind_table.upgrade()
    }

    /// Whether a key may be this file's. Inode numbers are left out, since stacked file systems change them.
    pub fn fits(&self, key: &FileKey) -> bool {
        let Origin::File(Version { size, written, .. }) = self.origin else { return false };
        size == key.size
            && written
                .duration_since(SystemTime::UNIX_EPOCH)
                .is_ok_and(|since| since.as_secs() as u32 == key.seconds)
    }

    /// With a process, the file is looked for again if it is no longer held and its table has had to make room.
    pub fn table(&self, tables: &Tables, process: Option<u32>) -> Option<Arc<SymbolTable>> {
        let mut kept = lock(&self.kept);
        if let Some(table) = kept.table.upgrade() {
            return Some(table);
        }
        let content = self.open(&kept, process)?;
        let table = SymbolTable::parse(&content.elf());
        // It must be of that version from start to end.
        if matches!(&content, Content::File(file) if Version::of(&path_of(&**file)).map(Origin::File) != Some(self.origin))
        {
            return None;
        }
        let table = tables.keep(table);
        kept.table = Arc::downgrade(&table);
        Some(table)
    }
}
