//! Reads the kernel's records of threads that start and end, and puts those of all CPUs in order.

use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};
use std::{fs, io};

use rustix::time::{ClockId, clock_gettime};
use zerocopy::FromBytes;

use crate::sys::side_band::{self, Records};
use crate::sys::task_events;

/// Holds some 800 records. They are read as they come.
const RING_SIZE: usize = 32 << 10;

const EXIT: u32 = 4;
const FORK: u32 = 7;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// With the thread that made it.
    Started {
        parent: u32,
    },
    Ended,
}

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub time: u64,
    pub process: u32,
    pub thread: u32,
    pub change: Change,
}

#[derive(Debug)]
pub struct Forks {
    rings: Vec<Records>,
    /// How many records have found no room.
    lost: u64,
}

impl Forks {
    pub fn open() -> io::Result<Forks> {
        let cpus = aya::util::online_cpus().map_err(|(_, cause)| cause)?;
        let ring = |cpu| Records::with_size(task_events::open_forks(cpu)?, RING_SIZE);
        Ok(Forks { rings: cpus.into_iter().map(ring).collect::<io::Result<_>>()?, lost: 0 })
    }

    /// They are readable when there are records.
    pub fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        self.rings.iter().map(Records::descriptor).collect()
    }

    /// Gives the records, and whether all found room.
    pub fn take(&mut self) -> (Vec<Record>, bool) {
        let (mut records, mut was_full, mut known) = (Vec::new(), false, None);
        // What led to a record may have been written to another ring just after that one was read.
        while known.replace(records.len()) != Some(records.len()) {
            self.rings
                .iter_mut()
                .for_each(|ring| was_full |= ring.read(|bytes| records.extend(parse(bytes))));
        }
        records.sort_by_key(|record| record.time);
        let counts =
            self.rings.iter().filter(|_| was_full).flat_map(|ring| side_band::count_lost(ring.event()));
        let lost = counts.sum::<u64>().max(self.lost);
        (records, std::mem::replace(&mut self.lost, lost) == lost)
    }
}

/// `PERF_RECORD_FORK` and `PERF_RECORD_EXIT`, as in `perf_event_open(2)`.
#[derive(FromBytes)]
#[repr(C)]
struct TaskRecord {
    kind: u32,
    _flags_and_size: u32,
    process: u32,
    _parent_process: u32,
    thread: u32,
    parent: u32,
}

fn parse(bytes: &[u8]) -> Option<Record> {
    let (TaskRecord { kind, process, thread, parent, .. }, _) = TaskRecord::read_from_prefix(bytes).ok()?;
    let change = match kind {
        FORK => Change::Started { parent },
        EXIT => Change::Ended,
        _ => return None,
    };
    Some(Record { time: u64::read_from_suffix(bytes).ok()?.1, process, thread, change })
}

/// The clock of the records, which knows no time namespace.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    (time.tv_sec * 1_000_000_000 + time.tv_nsec - *NAMESPACE_OFFSET) as u64
}

static NAMESPACE_OFFSET: LazyLock<i64> = LazyLock::new(|| {
    let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic")).unwrap_or_default();
    line.split_whitespace()
        .filter_map(|part| part.parse::<i64>().ok())
        .fold(0, |sum, part| sum * 1_000_000_000 + part)
});
