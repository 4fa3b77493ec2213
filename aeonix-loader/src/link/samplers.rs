//! `profile`, `software` and `hardware`: a perf event on each CPU.
//!
//! The kernel drops a CPU's event when that goes offline, and stops one that fires too often between two ticks. A
//! thread mends both, and counts the samples that throttling has cost.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use aeonix_format::perf_events::{CLOCKS, HARDWARE, SOFTWARE};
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
use crate::sys::side_band::Records;
use crate::sys::{self, program, uevents};

const RATE_LIMIT: &str = "/proc/sys/kernel/perf_event_max_sample_rate";

/// A clock takes any shorter period for this one.
const SHORTEST_PERIOD: u64 = 10_000;
const SECOND: u64 = 1_000_000_000;

/// CPUs also come and go unannounced, as around a suspend.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The tick of the coarsest clock.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// `PERF_RECORD_THROTTLE` and `PERF_RECORD_UNTHROTTLE`
const THROTTLE: u32 = 5;
const UNTHROTTLE: u32 = 6;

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
    let sampler = Sampler { name: String::new(), hardware, event: 0, rate: 1 << 40, is_frequency: false };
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
    (!sampler.hardware && sampler.event < CLOCKS as u64).then_some(period.max(1))
}

pub(super) fn attach(
    program: BorrowedFd<'_>,
    sampler: &Sampler,
    cookie: u64,
    entry: usize,
) -> io::Result<Link> {
    // It listens first, so that no CPU comes online between that and the list.
    let announcements = uevents::listen().ok();
    let mut events = Events {
        program: program.try_clone_to_owned()?,
        sampler: sampler.clone(),
        cookie,
        by_cpu: BTreeMap::new(),
        throttled: Arc::default(),
    };
    events.open_missing()?;
    let (bell, throttled) = (Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?), events.throttled.clone());
    let heard = bell.clone();
    let thread =
        thread::Builder::new().name("samples".into()).spawn(move || events.tend(&heard, announcements))?;
    Ok(Link::counting(Tender { entry, bell, throttled, thread: Some(thread) }))
}

#[derive(Debug)]
struct Tender {
    entry: usize,
    bell: Arc<OwnedFd>,
    throttled: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Counter for Tender {
    fn take_missed(&mut self) -> Vec<Missed> {
        vec![Missed { entry: self.entry, count: self.throttled.swap(0, Ordering::Relaxed), cause: THROTTLED }]
    }
}

impl Drop for Tender {
    fn drop(&mut self) {
        _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

struct Events {
    program: OwnedFd,
    sampler: Sampler,
    cookie: u64,
    by_cpu: BTreeMap<u32, OnCpu>,
    throttled: Arc<AtomicU64>,
}

struct OnCpu {
    _link: OwnedFd,
    records: Records,
    throttled_since: Option<u64>,
}

impl Events {
    fn tend(mut self, bell: &OwnedFd, announcements: Option<OwnedFd>) {
        let mut checked = Instant::now();
        loop {
            let events = self.by_cpu.values().map(|each| each.records.event());
            let watched =
                [bell.as_fd()].into_iter().chain(announcements.as_ref().map(AsFd::as_fd)).chain(events);
            let mut watched: Vec<_> =
                watched.map(|each| PollFd::from_borrowed_fd(each, PollFlags::IN)).collect();
            if sys::poll(&mut watched, Some(CHECK_PERIOD)).is_err() || !watched[0].revents().is_empty() {
                return;
            }
            let has_ended = watched.iter().any(|each| each.revents().contains(PollFlags::HUP));
            self.read_throttles();
            if announcements.as_ref().is_some_and(announces_a_cpu)
                || has_ended
                || checked.elapsed() >= CHECK_PERIOD
            {
                self.close_dead();
                // The CPU may have gone again, and the next check tries once more.
                _ = self.open_missing();
                checked = Instant::now();
            }
        }
    }

    fn open_missing(&mut self) -> io::Result<()> {
        let cpus = online_cpus().map_err(|(_, cause)| cause)?;
        let missing: Vec<_> = cpus.into_iter().filter(|cpu| !self.by_cpu.contains_key(cpu)).collect();
        let open = |cpu| {
            let records = Records::small(Event::Sampler { sampler: &self.sampler, cpu }.open()?)?;
            let link = program::attach_event(self.program.as_fd(), records.event(), self.cookie)?;
            event::restart(records.event())?;
            self.by_cpu.insert(cpu, OnCpu { _link: link, records, throttled_since: None });
            Ok(())
        };
        missing.into_iter().map(open).fold(Ok(()), io::Result::and)
    }

    /// An event that has lost its CPU stays open, but its time stands still.
    fn close_dead(&mut self) {
        let time = |each: &OnCpu| event::time_enabled(each.records.event()).ok();
        let still = self.by_cpu.iter().filter_map(|(&cpu, each)| {
            let first = time(each);
            (time(each) == first).then_some((cpu, first))
        });
        let still: Vec<_> = still.collect();
        if !still.is_empty() {
            thread::sleep(CLOCK_TICK);
            self.by_cpu.retain(|&cpu, each| !still.contains(&(cpu, time(each))));
        }
    }

    fn read_throttles(&mut self) {
        let period = period(&self.sampler);
        for OnCpu { records, throttled_since, .. } in self.by_cpu.values_mut() {
            records.read(|record| {
                let (kind, time) = (word_at(record, 0).unwrap_or(0) as u32, word_at(record, 8).unwrap_or(0));
                if kind == THROTTLE {
                    *throttled_since = Some(time);
                } else if let (UNTHROTTLE, Some(since)) = (kind, throttled_since.take()) {
                    // How many events a counter has passed over is not known.
                    let lost = period.map_or(1, |period| time.saturating_sub(since) / period);
                    self.throttled.fetch_add(lost, Ordering::Relaxed);
                }
            });
            // An idle CPU has no ticks, so there even a clock within the limit is stopped, and until the next one.
            if throttled_since.is_some() && period.is_some() && refuse_rate(&self.sampler).is_none() {
                _ = event::restart(records.event());
            }
        }
    }
}

/// Reads all that have come. Lost ones count as being about a CPU.
fn announces_a_cpu(socket: &OwnedFd) -> bool {
    let (mut start, mut found) = ([0; 64], false);
    loop {
        match rustix::io::read(socket, &mut start) {
            Ok(length) => found |= start[..length].starts_with(b"online@/devices/system/cpu/"),
            Err(error) => return found || error != rustix::io::Errno::AGAIN,
        }
    }
}
