//! The kernel's records of threads that start and end.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use zerocopy::FromBytes;

use crate::sys::rings::{Parse, Rings};
use crate::sys::side_band::{Header, Observed, TaskRecord, kind};
use crate::sys::uevents::{Uevent, Uevents};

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
    rings: Rings<Record>,
    /// Tells of CPUs that come online.
    uevents: Option<Uevents>,
}

impl Forks {
    pub fn open() -> io::Result<Forks> {
        let mut forks = Forks { uevents: Uevents::open().ok(), rings: Rings::default() };
        forks.rings.observe(Observed::Threads, &aya::util::online_cpus().map_err(|(_, cause)| cause)?)?;
        Ok(forks)
    }

    /// They are readable when there are records, or a CPU has come online.
    pub fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        self.rings.descriptors().chain(self.uevents.iter().map(Uevents::descriptor)).collect()
    }

    /// Gives whether there was such a CPU. Threads may have started there unseen.
    pub fn cover_new_cpus(&mut self) -> bool {
        let resume =
            |event| matches!(event, Uevent::CpuOnline(cpu) if self.rings.resume(Observed::Threads, cpu));
        self.uevents.iter().flat_map(Uevents::take).map(resume).fold(false, |any, each| any | each)
    }

    /// Gives the records, and whether all found room.
    pub fn take(&mut self) -> (Vec<Record>, bool) {
        let lost = self.rings.lost;
        (self.rings.take(), self.rings.lost == lost)
    }
}

impl Parse for Record {
    fn parse(header: Header, body: &[u8], time: u64) -> Option<Record> {
        let (TaskRecord { process, thread, parent_thread, .. }, _) =
            TaskRecord::read_from_prefix(body).ok()?;
        let change = match header.kind {
            kind::FORK => Change::Started { parent: parent_thread },
            kind::EXIT => Change::Ended,
            _ => return None,
        };
        Some(Record { time, process, thread, change })
    }
}
