//! Reads the kernel's side-band records, and puts those of all CPUs in order.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use zerocopy::FromBytes;

use super::side_band::{self, Header, Observed, Records, kind};

/// How often one call reads the rings while more records keep coming.
const MOST_PASSES: usize = 8;

/// What a record says. The layouts are those of `perf_event_open(2)`.
pub trait Parse: Sized {
    /// `body` follows the header, and `time` is in nanoseconds on the kernel's monotonic clock.
    fn parse(header: Header, body: &[u8], time: u64) -> Option<Self>;
}

#[derive(Debug)]
pub struct Rings<T> {
    rings: Vec<Ring>,
    /// The events that write to another's ring.
    sharers: Vec<OwnedFd>,
    /// Records that are read, but may have predecessors that are not.
    held: Vec<(u64, T)>,
    /// How many records the kernel has had no room for.
    pub lost: u64,
    /// Of those, how many were in rings that are closed.
    lost_earlier: u64,
}

#[derive(Debug)]
struct Ring {
    cpu: u32,
    /// Whether its event belongs to threads. One that belongs to the CPU ends for good when that goes offline.
    outlasts_its_cpu: bool,
    records: Records,
}

impl<T> Default for Rings<T> {
    fn default() -> Self {
        Rings { rings: Vec::new(), sharers: Vec::new(), held: Vec::new(), lost: 0, lost_earlier: 0 }
    }
}

impl<T: Parse> Rings<T> {
    pub fn observe(&mut self, observed: Observed, cpus: &[u32]) -> io::Result<()> {
        for &cpu in cpus {
            let event = side_band::open(observed, cpu)?;
            let outlasts_its_cpu = matches!(observed, Observed::Thread(_) | Observed::Commands);
            match self.rings.iter().find(|ring| ring.cpu == cpu) {
                Some(ring) => ring.records.share_with(&event).map(|()| self.sharers.push(event))?,
                None => {
                    let records = Records::new(event, observed.ring_size())?;
                    self.rings.push(Ring { cpu, outlasts_its_cpu, records })
                }
            }
        }
        Ok(())
    }

    /// Covers a CPU that has come online, and gives whether it was not covered.
    pub fn resume(&mut self, observed: Observed, cpu: u32) -> bool {
        if self.rings.iter().any(|ring| ring.cpu == cpu && ring.outlasts_its_cpu) {
            return false;
        }
        self.read();
        let closed = self.rings.extract_if(.., |ring| ring.cpu == cpu);
        self.lost_earlier += closed.flat_map(|ring| side_band::count_lost(ring.records.event())).sum::<u64>();
        // It fails if the CPU is offline again.
        _ = self.observe(observed, &[cpu]);
        true
    }

    pub fn descriptors(&self) -> impl Iterator<Item = Arc<OwnedFd>> {
        self.rings.iter().map(|ring| ring.records.descriptor())
    }

    /// Gives, in order, at least all that happened before the call.
    pub fn take(&mut self) -> Vec<T> {
        // What led to a record may have been written to another ring just after that one was read. So a record is
        // ready only once a further pass has been made.
        let mut latest = 0;
        for _ in 0..MOST_PASSES {
            let known = self.held.len();
            latest = self.held.iter().map(|&(time, _)| time).max().unwrap_or(0);
            self.read();
            if self.held.len() == known {
                break;
            }
        }
        self.held.sort_by_key(|&(time, _)| time);
        let ready = self.held.partition_point(|&(time, _)| time <= latest);
        self.held.drain(..ready).map(|(_, record)| record).collect()
    }

    fn read(&mut self) {
        let mut may_have_lost = false;
        for ring in &mut self.rings {
            let was_full = ring.records.read(|header, rest| match u64::read_from_suffix(rest) {
                _ if header.kind == kind::LOST => may_have_lost = true,
                Ok((body, time)) => {
                    self.held.extend(T::parse(header, body, time).map(|record| (time, record)))
                }
                Err(_) => {}
            });
            may_have_lost |= was_full;
        }
        // The kernel's own word of a loss comes only with the next record, and there may never be one.
        if may_have_lost {
            let events = self
                .rings
                .iter()
                .map(|ring| ring.records.event())
                .chain(self.sharers.iter().map(AsFd::as_fd));
            let lost: u64 = events.flat_map(side_band::count_lost).sum();
            self.lost = self.lost.max(self.lost_earlier + lost);
        }
    }
}
