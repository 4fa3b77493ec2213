//! Memory that is shared with programs in the kernel.

use std::ffi::c_void;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::{io, ptr, slice};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::param::page_size;

use super::map::Map;
use crate::kernel::KERNEL_BTF;

#[derive(Debug)]
struct Mapping {
    start: *mut c_void,
    size: usize,
}

// SAFETY: the memory belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: through a shared reference it is only ever changed atomically.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(map: BorrowedFd<'_>, offset: usize, size: usize, protection: ProtFlags) -> io::Result<Mapping> {
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mmap(ptr::null_mut(), size, protection, MapFlags::SHARED, map, offset as u64)? };
        Ok(Mapping { start, size })
    }

    fn first_word(&self) -> &AtomicU64 {
        // SAFETY: a mapping is at least one aligned page. Loading a word is sound on read-only memory too.
        unsafe { &*self.start.cast() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every reference into the memory borrows from `self`.
        _ = unsafe { munmap(self.start, self.size) };
    }
}

/// Maps the kernel's BTF for the rest of the process's life.
pub fn kernel_types() -> io::Result<&'static [u8]> {
    let file = File::open(KERNEL_BTF)?;
    // A file that has been mounted over it could change or shrink.
    if rustix::fs::fstatfs(&file)?.f_type != libc::SYSFS_MAGIC {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let size = file.metadata()?.len() as usize;
    // SAFETY: the kernel picks the address. The memory is never unmapped, and is the kernel's read-only data.
    unsafe {
        let start = mmap(ptr::null_mut(), size, ProtFlags::READ, MapFlags::PRIVATE, &file, 0)?;
        Ok(slice::from_raw_parts(start.cast(), size))
    }
}

/// The bits that a process's addresses have, unless it asks for higher ones. The kernel puts the stack, and the name of
/// the program in it, at the top of those.
pub fn address_bits() -> u64 {
    u64::MAX >> (rustix::param::linux_execfn().as_ptr() as u64).leading_zeros()
}

/// The start of a file, mapped only so that the kernel has a mapping of it.
#[derive(Debug)]
pub struct FileView(Mapping);

impl FileView {
    pub fn new(file: &File) -> io::Result<FileView> {
        let size = page_size();
        // SAFETY: the kernel picks the address, and nothing can be read through it.
        let start = unsafe { mmap(ptr::null_mut(), size, ProtFlags::empty(), MapFlags::PRIVATE, file, 0)? };
        Ok(FileView(Mapping { start, size }))
    }

    pub fn address(&self) -> u64 {
        self.0.start as u64
    }
}

/// The content of a mappable array, or the buffer of a perf event.
#[derive(Debug)]
pub struct SharedWords(Mapping);

impl SharedWords {
    pub fn new(array: &Map) -> io::Result<SharedWords> {
        SharedWords::of(array.as_fd(), array.size())
    }

    pub(super) fn of(descriptor: BorrowedFd<'_>, size: usize) -> io::Result<SharedWords> {
        Mapping::new(descriptor, 0, size, ProtFlags::READ | ProtFlags::WRITE).map(SharedWords)
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the memory is aligned, writable and this long, and atomics allow for the kernel's changes.
        unsafe { slice::from_raw_parts(self.0.start.cast(), self.0.size / 8) }
    }
}

/// The reading end of a ring buffer. aya's own tells the producers of every record that it takes, and the
/// cache line that this moves between CPUs slows the traced process.
#[derive(Debug)]
pub struct Ring {
    consumer: Mapping,
    /// A page with the producers' position, then the data twice over, so that no record wraps.
    producer: Mapping,
    size: usize,
    position: u64,
}

impl Ring {
    const HEADER: usize = 8;
    const BUSY: u32 = 1 << 31;
    const DISCARDED: u32 = 1 << 30;
    /// Each header says where the next is, so without a look ahead every record would wait for another CPU's cache.
    const LOOK_AHEAD: usize = 1024;

    /// `size` is the map's own: a power of two, and a whole number of pages.
    pub fn new(map: BorrowedFd<'_>, size: usize) -> io::Result<Ring> {
        let page = page_size();
        let consumer = Mapping::new(map, 0, page, ProtFlags::READ | ProtFlags::WRITE)?;
        let producer = Mapping::new(map, page, page + 2 * size, ProtFlags::READ)?;
        Ok(Ring { consumer, producer, size, position: 0 })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// How many bytes have been read since the start.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The position after the last record that a program has begun. The kernel releases it after marking that record busy.
    pub fn end(&self) -> u64 {
        self.producer.first_word().load(Ordering::Acquire)
    }

    /// Reads records until about `limit`, or until one that is still being written, then frees their room.
    pub fn read<E>(&mut self, limit: u64, mut take: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let end = self.end().min(limit);
        let data = self.producer.start.cast::<u8>().wrapping_add(self.producer.size - 2 * self.size);
        let mut result = Ok(());
        while self.position < end && result.is_ok() {
            let header = data.wrapping_add(self.position as usize & (self.size - 1));
            // What lies past the end may still be written, and fetching it would slow the writer.
            if end - self.position > Ring::LOOK_AHEAD as u64 {
                prefetch(header.wrapping_add(Ring::LOOK_AHEAD));
            }
            // The kernel clears the busy bit by an exchange, so acquiring the header orders the reads of the record.
            // SAFETY: the header lies in the first copy of the data, at a multiple of 8.
            let word = unsafe { &*header.cast::<AtomicU32>() }.load(Ordering::Acquire);
            if word & Ring::BUSY != 0 {
                break;
            }
            let length = ((word & !Ring::DISCARDED) as usize).min(self.size - Ring::HEADER);
            if word & Ring::DISCARDED == 0 {
                // SAFETY: the record ends within the second copy, and nothing changes it until its room is freed.
                result = take(unsafe { slice::from_raw_parts(header.add(Ring::HEADER), length) });
            }
            self.position += (Ring::HEADER + length).next_multiple_of(8) as u64;
        }
        // No program may reuse the room before those reads are done.
        self.consumer.first_word().store(self.position, Ordering::Release);
        result
    }
}

/// Only a hint, for which stable Rust has no portable form.
fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing, whatever its address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}
