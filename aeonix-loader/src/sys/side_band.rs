//! Perf events that count nothing, and only tell of processes and their executable mappings, or of generated code.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{io, mem};

use aya_obj::generated::{
    PERF_FLAG_PID_CGROUP, perf_event_attr, perf_event_mmap_page, perf_event_sample_format, perf_sw_ids,
    perf_type_id,
};
use rustix::param::page_size;
use zerocopy::FromBytes;

use super::event;
use super::mapping::SharedWords;

/// `PERF_RECORD_*`
pub mod kind {
    pub const LOST: u32 = 2;
    pub const COMM: u32 = 3;
    pub const EXIT: u32 = 4;
    pub const THROTTLE: u32 = 5;
    pub const UNTHROTTLE: u32 = 6;
    pub const FORK: u32 = 7;
    pub const MMAP2: u32 = 10;
    pub const KSYMBOL: u32 = 17;
}

/// `struct perf_event_header`
#[derive(Clone, Copy, Debug, FromBytes)]
#[repr(C)]
pub struct Header {
    pub kind: u32,
    pub flags: u16,
    size: u16,
}

/// The body of a [`kind::FORK`] or a [`kind::EXIT`].
#[derive(FromBytes)]
#[repr(C)]
pub struct TaskRecord {
    pub process: u32,
    pub parent_process: u32,
    pub thread: u32,
    pub parent_thread: u32,
}

/// `PERF_EVENT_IOC_SET_OUTPUT`
const SET_OUTPUT: libc::Ioctl = 0x2405;

/// `PERF_FORMAT_LOST`
const COUNT_LOST: u64 = 1 << 4;

/// More than a mapping's record with the longest path takes.
const LARGEST_RECORD: usize = 8 << 10;

/// Whom an event tells of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observed {
    Everyone,
    /// A thread, and the threads and processes that come from it.
    Thread(u32),
    /// The calling thread's future children, from their `execve` on, and those that come from them.
    Commands,
    /// No process, but the programs and trampolines that the kernel makes and frees.
    KernelCode,
    /// Every thread's start and end, and nothing else.
    Threads,
    /// The starts, ends and new names of the threads in or below the cgroup that has this descriptor.
    Cgroup(c_int),
}

impl Observed {
    /// All are within what a user may lock in memory for each CPU.
    pub fn ring_size(self) -> usize {
        match self {
            // The records of some hundreds of `execve` calls.
            Observed::Everyone | Observed::Thread(_) | Observed::Commands => 256 << 10,
            // Those of a thousand programs.
            Observed::KernelCode => 64 << 10,
            // Some 800.
            Observed::Threads | Observed::Cgroup(_) => 32 << 10,
        }
    }
}

/// Each record ends with the time on the monotonic clock.
pub fn open(observed: Observed, cpu: u32) -> io::Result<OwnedFd> {
    // SAFETY: the structure holds only integers.
    let mut to: perf_event_attr = unsafe { mem::zeroed() };
    (to.type_, to.config) =
        (perf_type_id::PERF_TYPE_SOFTWARE as u32, perf_sw_ids::PERF_COUNT_SW_DUMMY as u64);
    (to.sample_type, to.clockid) = (perf_event_sample_format::PERF_SAMPLE_TIME as u64, libc::CLOCK_MONOTONIC);
    to.read_format = COUNT_LOST;
    let has_names = !matches!(observed, Observed::KernelCode | Observed::Threads);
    let has_mappings = has_names && !matches!(observed, Observed::Cgroup(_));
    to.set_comm(has_names.into());
    to.set_comm_exec(has_names.into());
    to.set_mmap(has_mappings.into());
    to.set_mmap2(has_mappings.into());
    to.set_task((observed != Observed::KernelCode).into());
    to.set_ksymbol((observed == Observed::KernelCode).into());
    to.set_sample_id_all(1);
    to.set_use_clockid(1);
    to.set_watermark(1);
    // The reader wakes at once, to get hold of a file while it is still there.
    to.__bindgen_anon_2.wakeup_watermark = 1;
    to.set_inherit(matches!(observed, Observed::Thread(_) | Observed::Commands).into());
    to.set_disabled((observed == Observed::Commands).into());
    to.set_enable_on_exec((observed == Observed::Commands).into());
    let thread = match observed {
        Observed::Everyone | Observed::KernelCode | Observed::Threads => -1,
        Observed::Thread(id) => id as c_int,
        Observed::Commands => 0,
        Observed::Cgroup(folder) => return event::open_with(&mut to, folder, cpu, PERF_FLAG_PID_CGROUP),
    };
    event::open(&mut to, thread, cpu)
}

/// How many records of an event, and of its copies in other threads, have found no room.
pub fn count_lost(event: BorrowedFd<'_>) -> io::Result<u64> {
    let mut words = [[0; 8]; 2];
    rustix::io::read(event, words.as_flattened_mut())?;
    Ok(u64::from_le_bytes(words[1]))
}

/// The buffer for the records of one CPU.
#[derive(Debug)]
pub struct Records {
    event: Arc<OwnedFd>,
    /// A page with the positions, then the ring.
    memory: SharedWords,
}

impl Records {
    /// The size is a power of two, and a whole number of pages.
    pub fn new(event: OwnedFd, size: usize) -> io::Result<Records> {
        Ok(Records { memory: SharedWords::of(event.as_fd(), page_size() + size)?, event: event.into() })
    }

    pub fn event(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }

    /// The same, for another thread to wait on.
    pub fn descriptor(&self) -> Arc<OwnedFd> {
        self.event.clone()
    }

    /// Has another event on the same CPU write here too.
    pub fn share_with(&self, other: &OwnedFd) -> io::Result<()> {
        // SAFETY: the request takes a descriptor, and touches no memory.
        match unsafe { libc::ioctl(other.as_raw_fd(), SET_OUTPUT, self.event.as_raw_fd()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Hands over each record that is there. Gives whether any may have found no room.
    pub fn read(&mut self, mut take: impl FnMut(Header, &[u8])) -> bool {
        let (page, ring) = self.memory.words().split_at(page_size() / 8);
        let head = || page[mem::offset_of!(perf_event_mmap_page, data_head) / 8].load(Ordering::Acquire);
        let tail = &page[mem::offset_of!(perf_event_mmap_page, data_tail) / 8];
        let word = |position: u64| ring[position as usize % ring.len()].load(Ordering::Relaxed);
        let (start, last) = (tail.load(Ordering::Relaxed), head() / 8);
        let (mut position, mut record) = (start / 8, Vec::new());
        while position < last {
            let header: Header = zerocopy::transmute!(word(position));
            let end = position + u64::from(header.size).div_ceil(8).max(1);
            record.clear();
            record.extend((position + 1..end).flat_map(|position| word(position).to_ne_bytes()));
            take(header, &record);
            position = end;
        }
        tail.store(position * 8, Ordering::Release);
        head() - start > size_of_val(ring).saturating_sub(LARGEST_RECORD) as u64
    }
}
