//! The kernel's records of threads that start and end.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use zerocopy::FromBytes;

use crate::scope::Cgroup;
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

/// A thread that has forked, exited or taken a name inside a cgroup.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub time: u64,
    pub process: u32,
    pub thread: u32,
}

#[derive(Debug, Default)]
pub struct Sightings(Rings<Sighting>);

impl Sightings {
    pub fn open(cgroups: &[Cgroup]) -> io::Result<Sightings> {
        let (mut rings, cpus) = (Rings::default(), aya::util::online_cpus().map_err(|(_, cause)| cause)?);
        cgroups
            .iter()
            .try_for_each(|cgroup| rings.observe(Observed::Cgroup(cgroup.as_fd().as_raw_fd()), &cpus))?;
        Ok(Sightings(rings))
    }

    pub fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        self.0.descriptors().collect()
    }

    pub fn take(&mut self) -> Vec<Sighting> {
        self.0.take()
    }
}

impl Parse for Sighting {
    fn parse(header: Header, body: &[u8], time: u64) -> Option<Sighting> {
        let task = || TaskRecord::read_from_prefix(body).ok().map(|(task, _)| task);
        let [process, thread] = match header.kind {
            kind::FORK => task().map(|task| [task.parent_process, task.parent_thread])?,
            kind::EXIT => task().map(|task| [task.process, task.thread])?,
            kind::COMM => <[u32; 2]>::read_from_prefix(body).ok()?.0,
            _ => return None,
        };
        // An id is 0 outside the loader's PID namespace, and -1 once its task has been reaped.
        (thread as i32 > 0).then_some(Sighting { time, process, thread })
    }
}
