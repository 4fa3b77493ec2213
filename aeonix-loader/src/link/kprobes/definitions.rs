//! Kretprobes that are defined in tracefs, which alone lets their number of unfinished calls be chosen.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use rustix::fs::OFlags;

use crate::link::Link;
use crate::link::links::{Counter, Missed, TOO_MANY_CALLS};
use crate::sys::janitor::Janitor;
use crate::sys::mount::Detached;

/// The kernel's limit for one kretprobe.
const MOST_CALLS: usize = 4096;

/// A group of events that belongs to one trace.
#[derive(Debug)]
pub struct Definitions {
    tracefs: Detached,
    commands: File,
    /// It also starts each event's name, since the kernel's counts leave the group out.
    group: String,
    added: AtomicUsize,
    has_counter: AtomicBool,
    /// A definition outlives the process that made it.
    janitor: OnceLock<Janitor>,
}

impl Definitions {
    pub fn open() -> io::Result<Definitions> {
        let tracefs = Detached::mount("tracefs")?;
        Ok(Definitions {
            commands: tracefs.open("kprobe_events", OFlags::WRONLY | OFlags::APPEND)?,
            tracefs,
            group: format!("aeonix_{:016x}", RandomState::new().hash_one(())),
            added: AtomicUsize::new(0),
            has_counter: AtomicBool::new(false),
            janitor: OnceLock::new(),
        })
    }

    /// Defines a kretprobe at a name or an address, and gives the event's id.
    pub fn add(&self, entry: usize, calls: usize, place: &str) -> io::Result<u64> {
        let group = &self.group;
        if self.janitor.get().is_none() {
            _ = self.janitor.set(Janitor::start(&self.commands, &format!("-:{group}/\n"))?);
        }
        let event = format!("{group}/{group}_{entry}_{}", self.added.fetch_add(1, Ordering::Relaxed));
        (&self.commands).write_all(format!("r{}:{event} {place}\n", calls.min(MOST_CALLS)).as_bytes())?;
        self.tracefs.read(&format!("events/{event}/id"))?.trim().parse().map_err(io::Error::other)
    }

    /// One link counts the misses of all, so only the first call gives it.
    pub fn counter(self: &Arc<Self>) -> Option<Link> {
        let is_first = !self.has_counter.swap(true, Ordering::Relaxed);
        is_first.then(|| Link::counting(Profile { definitions: self.clone(), told: Vec::new() }))
    }
}

#[derive(Debug)]
struct Profile {
    definitions: Arc<Definitions>,
    /// By event.
    told: Vec<u64>,
}

impl Counter for Profile {
    fn take_missed(&mut self) -> Vec<Missed> {
        let Definitions { tracefs, group, added, .. } = &*self.definitions;
        self.told.resize(added.load(Ordering::Relaxed), 0);
        // A line has an event's name, its hits and its misses.
        let read = |line: &str| {
            let mut words = line.split_whitespace();
            let (entry, event) = words.next()?.strip_prefix(group)?.strip_prefix('_')?.split_once('_')?;
            let (told, total) =
                (self.told.get_mut(event.parse::<usize>().ok()?)?, words.nth(1)?.parse().ok()?);
            let count = u64::saturating_sub(total, std::mem::replace(told, total));
            Some(Missed { entry: entry.parse().ok()?, count, cause: TOO_MANY_CALLS })
        };
        tracefs.read("kprobe_profile").unwrap_or_default().lines().filter_map(read).collect()
    }
}
