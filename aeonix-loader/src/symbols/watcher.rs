//! Keeps the processes in scope up to date.

use std::collections::HashSet;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::changes::Record;
use super::follower::{Followed, Follower};
use super::lock;
use super::numbers::{all_processes, id_of, numbers_in};
use super::processes::Processes;
use crate::scope::family_of;
use crate::sys::rings::Rings;
use crate::sys::side_band::Observed;
use crate::sys::uevents::{Uevent, Uevents};
use crate::sys::{process, rights};

/// Following a family takes an event for each of its threads on each CPU. Past this many, following every
/// process is cheaper.
const MOST_EVENTS: usize = 4096;

#[derive(Debug)]
pub struct Watched {
    pub processes: Processes,
    changes: Rings<Record>,
    /// Tells of CPUs that come online.
    uevents: Option<Uevents>,
    /// How many lost records have been reported.
    reported: u64,
}

impl Watched {
    pub fn update(&mut self) {
        let lost = self.changes.lost;
        self.changes.take().into_iter().for_each(|record| self.processes.apply(record));
        if self.changes.lost > lost {
            self.processes.doubt();
        }
    }

    pub fn take_lost(&mut self) -> u64 {
        self.update();
        self.changes.lost - std::mem::replace(&mut self.reported, self.changes.lost)
    }
}

impl Followed for Watched {
    fn follow(&mut self) -> Option<Duration> {
        for event in self.uevents.iter().flat_map(Uevents::take) {
            if let Uevent::CpuOnline(cpu) = event
                && self.changes.resume(Observed::Everyone, cpu)
            {
                self.processes.doubt();
            }
        }
        self.update();
        None
    }

    fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        self.changes.descriptors().chain(self.uevents.iter().map(Uevents::descriptor)).collect()
    }
}

#[derive(Debug)]
pub struct Watcher {
    pub watched: Arc<Mutex<Watched>>,
    follower: Option<Follower>,
}

impl Watcher {
    /// Makes room for its descriptors. Commands that are prepared after this still get the old limit.
    pub fn new() -> io::Result<Watcher> {
        process::allow_descriptors(MOST_EVENTS + super::files::MOST_HELD);
        let watched =
            Watched { processes: Processes::new()?, changes: Rings::default(), uevents: None, reported: 0 };
        Ok(Watcher { watched: Arc::new(watched.into()), follower: None })
    }

    pub fn follow_everyone(&mut self) -> io::Result<()> {
        self.start(|changes, cpus| changes.observe(Observed::Everyone, cpus).map(|()| all_processes()))
    }

    pub fn follow_command(&mut self) -> io::Result<()> {
        self.start(|changes, cpus| {
            changes.observe(Observed::Commands, cpus).map(|()| vec![std::process::id()])
        })
    }

    pub fn follow_families(&mut self, roots: &[u32]) -> io::Result<()> {
        let ids = |family: Vec<u32>| family.into_iter().filter_map(id_of).collect();
        self.start(|changes, cpus| {
            // A thread that is not observed yet may start another, so the last pass is one that finds none.
            let mut observed = HashSet::new();
            loop {
                let family = family_of(roots)?;
                let threads = family.iter().flat_map(|number| numbers_in(&format!("/proc/{number}/task")));
                let fresh: Vec<_> = threads.filter(|&thread| observed.insert(thread)).collect();
                if fresh.is_empty() {
                    return Ok(ids(family));
                }
                if observed.len() * cpus.len() > MOST_EVENTS {
                    *changes = Rings::default();
                    return changes
                        .observe(Observed::Everyone, cpus)
                        .and_then(|()| family_of(roots))
                        .map(ids);
                }
                for thread in fresh.into_iter().filter_map(id_of) {
                    match changes.observe(Observed::Thread(thread), cpus) {
                        Err(cause) if cause.raw_os_error() == Some(libc::ESRCH) => {}
                        outcome => outcome?,
                    }
                }
            }
        })
    }

    /// Ends the thread, takes the last changes and closes the events.
    pub fn stop(&mut self) {
        self.follower = None;
        let mut watched = lock(&self.watched);
        watched.take_lost();
        watched.processes.close();
        (watched.changes, watched.uevents, watched.reported) = (Rings::default(), None, 0);
    }

    /// `observe` opens the events, and then lists the processes that run. In that order, none is missed.
    fn start(
        &mut self,
        observe: impl FnOnce(&mut Rings<Record>, &[u32]) -> io::Result<Vec<u32>>,
    ) -> io::Result<()> {
        let mut watched = lock(&self.watched);
        watched.uevents = Uevents::open().ok();
        let cpus = aya::util::online_cpus().map_err(|(_, cause)| cause)?;
        for process in observe(&mut watched.changes, &cpus).map_err(rights::explain_perf_error)? {
            watched.processes.read(process);
            watched.update();
        }

        self.follower = Some(Follower::start("mappings", self.watched.clone())?);
        Ok(())
    }
}
