//! A file that processes have mapped, and the symbols that outlive it.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use object::ReadCache;

use super::lock;
use super::table::SymbolTable;
use crate::binary::mappings::path_of;

/// The most memory that tables take. The one that was read last stays, however large it is.
const BUDGET: usize = 128 << 20;
/// What a table is charged at least, which keeps their list short enough to search.
const LEAST_CHARGE: usize = 16 << 10;

/// One version of a file that was mapped, or a mapping such as `[vdso]`.
#[derive(Debug)]
pub struct Binary {
    /// No other has the same.
    pub number: u64,
    pub path: PathBuf,
    pub origin: Origin,
    content: Mutex<Content>,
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
struct Content {
    held: Option<Hold>,
    table: Weak<SymbolTable>,
}

impl Content {
    fn is_safe(&self) -> bool {
        self.held.is_some() || self.table.strong_count() > 0
    }
}

/// An open file, and a token by which such files are counted.
pub type Hold = (OwnedFd, Arc<()>);

impl Binary {
    pub fn new(number: u64, path: PathBuf, origin: Origin) -> Binary {
        Binary { number, path, origin, content: Mutex::default() }
    }

    /// Whether its symbols are sure to outlast its deletion. It never waits for a read, which will make them so.
    pub fn is_safe(&self) -> bool {
        self.content.try_lock().ok().is_none_or(|content| content.is_safe())
    }

    /// Takes hold of the file unless its symbols are safe already, and gives whether it did.
    pub fn hold(&self, open: impl FnOnce() -> Option<Hold>) -> bool {
        let Ok(mut content) = self.content.try_lock() else { return false };
        if content.is_safe() {
            return false;
        }
        content.held = open();
        content.held.is_some()
    }

    /// Whether it holds the file that a link in `/proc` leads to.
    pub fn is_held_at(&self, link: &Path) -> bool {
        let own = lock(&self.content).held.as_ref().and_then(|(file, _)| fs::read_link(path_of(file)).ok());
        own.is_some() && own == fs::read_link(link).ok()
    }

    /// Saves the symbols, and closes the file.
    pub fn release(&self, tables: &Tables) {
        self.table(tables, || None);
        lock(&self.content).held = None;
    }

    /// `reopen` is asked for the file if it is no longer held and its table has had to make room.
    pub fn table(
        &self,
        tables: &Tables,
        reopen: impl FnOnce() -> Option<OwnedFd>,
    ) -> Option<Arc<SymbolTable>> {
        let mut content = lock(&self.content);
        if let Some(table) = content.table.upgrade() {
            return Some(table);
        }
        let Origin::File(version) = self.origin else { return None };
        let table = tables.keep(match &content.held {
            Some((file, _)) => read(&path_of(file), version)?,
            None => read(&path_of(&reopen()?), version)?,
        });
        content.table = Arc::downgrade(&table);
        Some(table)
    }

    /// Gives symbols to code that has no file.
    pub fn set_table(&self, table: &Arc<SymbolTable>) {
        lock(&self.content).table = Arc::downgrade(table);
    }
}

/// `None` if the file is not of that version from start to end.
fn read(path: &Path, version: Version) -> Option<SymbolTable> {
    let is_intact = || Version::of(path) == Some(version);
    let file = is_intact().then(|| File::open(path).ok())??;
    Some(SymbolTable::parse(&ReadCache::new(file))).filter(|_| is_intact())
}

/// Owns the tables that have been read, the oldest first.
#[derive(Clone, Debug, Default)]
pub struct Tables(Arc<Mutex<VecDeque<Arc<SymbolTable>>>>);

impl Tables {
    /// Copies of one program share a table.
    pub fn keep(&self, table: SymbolTable) -> Arc<SymbolTable> {
        let mut tables = lock(&self.0);
        let equal =
            tables.iter().position(|kept| **kept == table).and_then(|position| tables.remove(position));
        let table = equal.unwrap_or_else(|| Arc::new(table));
        let charge = |table: &SymbolTable| table.size().max(LEAST_CHARGE);
        let mut total = charge(&table) + tables.iter().map(|kept| charge(kept)).sum::<usize>();
        while total > BUDGET
            && let Some(oldest) = tables.pop_front()
        {
            total -= charge(&oldest);
        }
        tables.push_back(table.clone());
        table
    }
}
