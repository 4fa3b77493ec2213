//! Reads an ELF file on demand, within limits. Anyone can run a file that claims sections of any size.

use std::cell::RefCell;
use std::fs::File;
use std::io::{Cursor, Read, Seek};
use std::ops::Range;
use std::sync::Arc;

use object::{Object, ObjectSection, ReadCache, ReadRef};
use rustc_hash::FxHashSet;

/// The most bytes of one section, compressed or not, and the most that are read of one file.
pub const LARGEST_SECTION: u64 = 512 << 20;
const MOST_READ: u64 = 1 << 30;

trait Input: Read + Seek {}
impl<T: Read + Seek> Input for T {}

pub struct Elf {
    cache: ReadCache<Box<dyn Input>>,
    /// What the cache holds, and its size.
    held: RefCell<(FxHashSet<(u64, u64)>, u64)>,
}

/// The content of a section, and the address at which it is loaded.
#[derive(Debug, Default)]
pub struct Section {
    pub address: u64,
    pub bytes: Vec<u8>,
}

impl Elf {
    pub fn of_file(file: impl Into<Arc<File>>) -> Elf {
        Elf { cache: ReadCache::new(Box::new(file.into())), held: RefCell::default() }
    }

    pub fn of_bytes(bytes: Vec<u8>) -> Elf {
        Elf { cache: ReadCache::new(Box::new(Cursor::new(bytes))), held: RefCell::default() }
    }

    pub(crate) fn parse(&self) -> Option<object::File<'_, &Elf>> {
        object::File::parse(self).ok()
    }

    /// An absent one is empty. An error is a clause about the file.
    pub(crate) fn section(&self, name: &str) -> Result<Section, String> {
        let Some(file) = self.parse() else { return Ok(Section::default()) };
        let Some(section) = file.section_by_name(name) else { return Ok(Section::default()) };
        let damaged = |error: object::Error| format!("has a damaged `{name}` section ({error})");
        let range = section.compressed_file_range().map_err(damaged)?;
        if range.compressed_size.max(range.uncompressed_size) > LARGEST_SECTION {
            return Err(format!("has a `{name}` section of more than {} MiB", LARGEST_SECTION >> 20));
        }
        let bytes = range.data(self).and_then(object::CompressedData::decompress).map_err(damaged)?;
        Ok(Section { address: section.address(), bytes: bytes.into_owned() })
    }

    /// The symbols that Fedora and its kin keep, compressed, in a stripped file.
    pub(crate) fn mini_debug_info(&self) -> Option<Elf> {
        /// Several times the largest that distributions have.
        const LARGEST: u64 = 64 << 20;
        let compressed = self.section(".gnu_debugdata").ok().filter(|section| !section.bytes.is_empty())?;
        let mut bytes = Vec::new();
        let reader = lzma_rust2::XzReader::new_mem_limit(&*compressed.bytes, false, (LARGEST >> 9) as u32);
        reader.take(LARGEST).read_to_end(&mut bytes).ok()?;
        Some(Elf::of_bytes(bytes))
    }
}

impl<'a> ReadRef<'a> for &'a Elf {
    fn len(self) -> Result<u64, ()> {
        self.cache.len()
    }

    fn read_bytes_at(self, offset: u64, size: u64) -> Result<&'a [u8], ()> {
        let (ranges, total) = &mut *self.held.borrow_mut();
        if !ranges.contains(&(offset, size)) {
            *total = total
                .checked_add(size)
                .filter(|&sum| size <= LARGEST_SECTION && sum <= MOST_READ)
                .ok_or(())?;
            ranges.insert((offset, size));
        }
        self.cache.read_bytes_at(offset, size)
    }

    fn read_bytes_at_until(self, range: Range<u64>, delimiter: u8) -> Result<&'a [u8], ()> {
        self.cache.read_bytes_at_until(range, delimiter)
    }
}
