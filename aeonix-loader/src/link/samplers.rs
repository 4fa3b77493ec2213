//! `profile`, `software` and `hardware`: a perf event on each CPU.
//!
//! The kernel drops a CPU's event when that goes offline, and stops one that fires too often between two ticks. A
//! thread mends both, and counts the samples that throttling has cost.
//!
//! The kernel does not count the samples that it skips. For a clock, `skips.rs` does. Any other event has a count of
//! its own, which says how often the program should have run.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use aeonix_format::perf_events::{HARDWARE, SOFTWARE};
use aeonix_format::{HookKind, Sampler, word_at};
use aya::util::online_cpus;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use super::features::{self, Finding, lacking};
use super::links::{Counter, Missed};
use super::listing::Listing;
use super::resolve::Resolved;
use super::{AttachPoint, Link, Target};
use crate::error::{Error, Result};
use crate::kernel::Purpose;
use crate::sys::event::{self, Event};
use crate::sys::map::Map;
use crate::sys::side_band::{Records, kind};
use crate::sys::uevents::{Uevent, Uevents};
use crate::sys::{self, program};

const RATE_LIMIT: &str = "/proc/sys/kernel/perf_event_max_sample_rate";

/// A clock takes any shorter period for this one.
const SHORTEST_PERIOD: u64 = 10_000;
const SECOND: u64 = 1_000_000_000;

/// CPUs also come and go unannounced, as around a suspend.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The tick of the coarsest clock.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// Longer than it takes from an event to its program.
const IN_FLIGHT: Duration = Duration::from_millis(2);

const SKIPPED: &str =
    "the kernel skipped the samples, as it does while another hook or a map operation is under way";
const THROTTLED: &str =
    "the kernel throttled the samples; kernel.perf_event_max_sample_rate sets how many it takes";

pub(super) fn resolve(sampler: &Sampler) -> Result<Resolved> {
    if let Some(reason) = refuse_rate(sampler) {
        return Err(Error::unavailable(&sampler.name, reason));
    }
    let target = Target::named(&sampler.name, AttachPoint::Cpus(sampler.clone()));
    // It tells this sampler's events from all others on the machine.
    Ok((Purpose::Plain, vec![Target { cookie: RandomState::new().hash_one(()), ..target }]))
}

pub(super) fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    let events: &[&[&str]] = match kind {
        HookKind::Software => SOFTWARE,
        HookKind::Hardware => HARDWARE,
        HookKind::Watchpoint => &[&["ADDRESS:LENGTH:rw"]],
        _ => &[&["hz:99"]],
    };
    events
        .iter()
        .try_for_each(|names| listing.add(format!("{}:{}", kind.name(), names[0]), |_| Ok(Vec::new())))
}

pub(super) fn examine() -> Vec<(&'static str, Finding)> {
    vec![
        ("profile, software", sampling(false, "run it outside a sandbox that forbids perf_event_open")),
        ("hardware events", sampling(true, "give the virtual machine a PMU, or use `profile:hz:99`")),
    ]
}

/// Tries the first event of its type: the CPU's clock or its cycles.
fn sampling(hardware: bool, remedy: &str) -> Finding {
    // The period is so long that no sample comes before the event is closed.
    let sampler = Sampler {
        name: String::new(),
        hardware,
        event: 0,
        rate: 1 << 40,
        is_frequency: false,
        watched: None,
    };
    match (Event::Sampler { sampler: &sampler, cpu: rustix::thread::sched_getcpu() as u32 }).open() {
        Ok(_) => Ok(String::new()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(lacking("this machine has no such counters", remedy))
        }
        Err(error) => features::perf_events().and(Err(lacking(error, remedy))),
    }
}

/// The reason why the kernel would not keep to the sampler's rate.
fn refuse_rate(sampler: &Sampler) -> Option<String> {
    let most = rate_limit()?.min(SECOND / SHORTEST_PERIOD);
    let rate = if sampler.is_frequency { sampler.rate } else { SECOND / period(sampler)? };
    (rate > most).then(|| format!("this kernel takes at most {most} samples a second (see {RATE_LIMIT})"))
}

pub(super) fn explain(sampler: &Sampler, errno: i32) -> Option<&'static str> {
    if let Some(watched) = &sampler.watched {
        return super::watchpoints::explain(watched, errno);
    }
    (sampler.hardware && matches!(errno, libc::ENOENT | libc::ENODEV | libc::EOPNOTSUPP | libc::EINVAL))
        .then_some(
            "this machine has no hardware counter that can sample it; virtual machines often have none, and \
         `profile:hz:99` needs none",
        )
}

fn rate_limit() -> Option<u64> {
    fs::read_to_string(RATE_LIMIT).ok()?.trim().parse().ok()
}

/// In nanoseconds, if the sampler is a clock.
pub(super) fn period(sampler: &Sampler) -> Option<u64> {
    let period = if sampler.is_frequency { SECOND / sampler.rate.max(1) } else { sampler.rate };
    sampler.is_clock().then_some(period.max(1))
}

pub(super) fn attach(
    program: BorrowedFd<'_>,
    (sampler, cookie): (&Sampler, u64),
    runs: Runs,
) -> io::Result<Link> {
    // It listens first, so that no CPU comes online between that and the list.
    let announcements = Uevents::open().ok();
    let mut events = Events {
        program: program.try_clone_to_owned()?,
        sampler: sampler.clone(),
        cookie,
        by_cpu: BTreeMap::new(),
        throttled: 0,
        due_on_closed: 0,
    };
    events.open_missing()?;
    let (bell, events) = (Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?), Arc::new(Mutex::new(events)));
    let (heard, tended) = (bell.clone(), events.clone());
    let thread =
        thread::Builder::new().name("samples".into()).spawn(move || tend(&tended, &heard, announcements))?;
    Ok(Link::counting(Tender { bell, events, runs, thread: Some(thread) }))
}

/// How often an entry has run, to set against how often it should have.
#[derive(Debug)]
pub(super) struct Runs {
    pub entry: usize,
    /// The entry's [counter](aeonix_format::Traits::run_counter).
    pub counter: Option<Map>,
    /// How many skipped samples have been reported.
    pub skipped: u64,
}

impl Runs {
    pub fn take_skipped(&mut self, due: u64) -> Missed {
        let lacking = || {
            let by_cpu = self.counter.as_ref()?.read().ok()?;
            let runs: u64 = by_cpu.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).sum();
            due.checked_sub(runs + self.skipped).filter(|&lacking| lacking > 0)
        };
        let count = lacking().and_then(|_| {
            thread::sleep(IN_FLIGHT);
            lacking()
        });
        self.skipped += count.unwrap_or(0);
        Missed { entry: self.entry, count: count.unwrap_or(0), cause: SKIPPED }
    }
}

#[derive(Debug)]
struct Tender {
    bell: Arc<OwnedFd>,
    events: Arc<Mutex<Events>>,
    runs: Runs,
    thread: Option<JoinHandle<()>>,
}

impl Counter for Tender {
    fn take_missed(&mut self) -> Vec<Missed> {
        let count = std::mem::take(&mut lock(&self.events).throttled);
        let due = self.runs.counter.as_ref().map_or(0, |_| lock(&self.events).due());
        vec![Missed { entry: self.runs.entry, count, cause: THROTTLED }, self.runs.take_skipped(due)]
    }
}

impl Drop for Tender {
    fn drop(&mut self) {
        _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

#[derive(Debug)]
struct Events {
    program: OwnedFd,
    sampler: Sampler,
    cookie: u64,
    by_cpu: BTreeMap<u32, OnCpu>,
    throttled: u64,
    /// The samples of the events whose CPUs have gone.
    due_on_closed: u64,
}

#[derive(Debug)]
struct OnCpu {
    _link: OwnedFd,
    records: Records,
    throttled_since: Option<u64>,
}

impl OnCpu {
    fn due(&self, sampler: &Sampler) -> u64 {
        event::read(self.records.event()).map_or(0, |reading| reading.count / sampler.rate.max(1))
    }
}

fn lock(events: &Mutex<Events>) -> MutexGuard<'_, Events> {
    events.lock().unwrap_or_else(PoisonError::into_inner)
}

fn tend(events: &Mutex<Events>, bell: &Arc<OwnedFd>, announcements: Option<Uevents>) {
    let mut checked = Instant::now();
    loop {
        let mut descriptors = vec![bell.clone()];
        descriptors.extend(announcements.iter().map(Uevents::descriptor));
        descriptors.extend(lock(events).by_cpu.values().map(|each| each.records.descriptor()));
        let mut watched: Vec<_> = descriptors.iter().map(|each| PollFd::new(each, PollFlags::IN)).collect();
        if sys::poll(&mut watched, Some(CHECK_PERIOD)).is_err() || !watched[0].revents().is_empty() {
            return;
        }
        let has_ended = watched.iter().any(|each| each.revents().contains(PollFlags::HUP));
        let mut events = lock(events);
        events.read_throttles();
        let mut announced = announcements.iter().flat_map(Uevents::take);
        if announced.any(|event| matches!(event, Uevent::CpuOnline(_) | Uevent::Overflow))
            || has_ended
            || checked.elapsed() >= CHECK_PERIOD
        {
            events.close_dead();
            // The CPU may have gone again, and the next check tries once more.
            _ = events.open_missing();
            checked = Instant::now();
        }
    }
}

impl Events {
    /// How many samples there should have been, if the sampler is no clock.
    fn due(&self) -> u64 {
        self.due_on_closed + self.by_cpu.values().map(|each| each.due(&self.sampler)).sum::<u64>()
    }

    fn open_missing(&mut self) -> io::Result<()> {
        let cpus = online_cpus().map_err(|(_, cause)| cause)?;
        let missing: Vec<_> = cpus.into_iter().filter(|cpu| !self.by_cpu.contains_key(cpu)).collect();
        let open = |cpu| {
            let records = Records::new(
                Event::Sampler { sampler: &self.sampler, cpu }.open()?,
                rustix::param::page_size(),
            )?;
            let link = program::attach_event(self.program.as_fd(), records.event(), self.cookie)?;
            event::restart(records.event())?;
            self.by_cpu.insert(cpu, OnCpu { _link: link, records, throttled_since: None });
            Ok(())
        };
        missing.into_iter().map(open).fold(Ok(()), io::Result::and)
    }

    /// An event that has lost its CPU stays open, but its time stands still.
    fn close_dead(&mut self) {
        let time = |each: &OnCpu| event::read(each.records.event()).ok().map(|reading| reading.time_enabled);
        let still = self.by_cpu.iter().filter_map(|(&cpu, each)| {
            let first = time(each);
            (time(each) == first).then_some((cpu, first))
        });
        let still: Vec<_> = still.collect();
        if !still.is_empty() {
            thread::sleep(CLOCK_TICK);
            let dead = self.by_cpu.extract_if(.., |&cpu, each| still.contains(&(cpu, time(each))));
            self.due_on_closed += dead.map(|(_, each)| each.due(&self.sampler)).sum::<u64>();
        }
    }

    fn read_throttles(&mut self) {
        let period = period(&self.sampler);
        for OnCpu { records, throttled_since, .. } in self.by_cpu.values_mut() {
            records.read(|header, body| {
                let time = word_at(body, 0).unwrap_or(0);
                if header.kind == kind::THROTTLE {
                    *throttled_since = Some(time);
                } else if let (kind::UNTHROTTLE, Some(since)) = (header.kind, throttled_since.take()) {
                    // How many events a counter has passed over is not known.
                    let lost = period.map_or(1, |period| time.saturating_sub(since) / period);
                    self.throttled += lost;
                }
            });
            // An idle CPU has no ticks, so there even a clock within the limit is stopped, and until the next one.
            if throttled_since.is_some() && period.is_some() && refuse_rate(&self.sampler).is_none() {
                _ = event::restart(records.event());
            }
        }
    }
}
