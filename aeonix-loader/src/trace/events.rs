//! Takes records from the ring buffer. Programs wake no one, which would cost more than the event, so it polls.

use std::os::fd::AsFd;
use std::thread;
use std::time::{Duration, Instant};

use aeonix_format::{Entry, Trigger};
use aeonix_runtime::{REPORT_PERIOD, Sink};
use rustix::event::{PollFd, PollFlags};

use super::{Stopper, Trace};
use crate::error::{Doing, Error, Result};
use crate::link::Missed;
use crate::sys::bpf;

const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
/// The longest that an event waits to be shown.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);

/// The most bytes that are read before their room is freed and the end of the trace is looked for.
const LARGEST_BATCH: u64 = 128 << 10;

/// Keeps the pauses as long as the rate of events allows.
#[derive(Debug)]
pub(super) struct Pace {
    pause: Duration,
    /// The ring's position when the last pause began.
    position: u64,
    reported: Instant,
    backlog: Backlog,
}

/// The time that records have taken since the trace was interrupted.
#[derive(Debug, Default)]
struct Backlog {
    spent: Duration,
    /// One record may have to wait for a table of symbols, which says nothing of the others.
    longest: Duration,
}

impl Backlog {
    fn is_over(&self, limit: Duration) -> bool {
        self.spent - self.longest > limit
    }

    fn charge(&mut self, time: Duration) {
        self.spent += time;
        self.longest = self.longest.max(time);
    }
}

impl Stopper {
    /// Has the hooks' remaining output skipped, and reported as lost, once printing it has taken this long.
    pub(crate) fn limit_backlog(&self, length: Duration) {
        self.shutdown_deadline().limit_backlog(length);
    }
}

impl Pace {
    pub fn new() -> Pace {
        Pace { pause: SHORTEST_PAUSE, position: 0, reported: Instant::now(), backlog: Backlog::default() }
    }
}

impl Trace {
    /// Handles one batch of records, and gives how long to pause before the next.
    pub(super) fn pump(&mut self, sink: &mut dyn Sink) -> Result<Duration> {
        let (now, end) = (Instant::now(), self.ring.end());
        let advanced = self.read_batch(end, sink)?;
        if self.ring.position() >= end {
            self.symbols.caught_up_to(now);
        }
        if self.pace.reported.elapsed() >= REPORT_PERIOD {
            self.report_losses(sink)?;
        }
        if advanced && self.ring.position() < end {
            return Ok(Duration::ZERO);
        }
        sink.flush().map_err(Error::Output)?;

        // Aim to find the ring almost empty, which leaves the rest of it for a burst.
        let Pace { pause, position, .. } = &mut self.pace;
        let is_busy = self.ring.position() - *position > self.ring.size() as u64 / 64;
        *pause = if is_busy { *pause / 4 } else { *pause * 2 }.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        *position = self.ring.position();
        Ok(*pause)
    }

    /// Handles every record that was begun before the call.
    pub(super) fn drain(&mut self, sink: &mut dyn Sink) -> Result {
        let end = self.ring.end();
        while self.ring.position() < end {
            if !self.read_batch(end, sink)? {
                // A hook on another CPU is in the middle of a record.
                thread::yield_now();
            }
        }
        Ok(())
    }

    /// Pauses, but no longer than the trace lasts.
    pub(super) fn sleep(&self, pause: Duration) -> Result {
        if pause.is_zero() {
            return Ok(());
        }
        let processes = self.target.iter().flat_map(|target| target.processes()).map(AsFd::as_fd);
        let watched = processes.chain([self.stopper.bell()]);
        let mut watched: Vec<_> =
            watched.map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN)).collect();
        crate::sys::poll(&mut watched, Some(pause)).map(drop).doing("wait for events")
    }

    pub(super) fn report_losses(&mut self, sink: &mut dyn Sink) -> Result {
        self.pace.reported = Instant::now();
        self.count_missed()?;
        Ok(self.runtime.report_losses(&mut &self.memory.store, sink)?)
    }

    /// Programs and the links to kprobes each count the hits that the kernel skipped.
    pub(super) fn count_missed(&mut self) -> Result {
        for (entry, counted) in self.entries.iter().zip(&mut self.missed) {
            // A hook that was skipped may have no program.
            if let (Trigger::Probe(_), Ok(program)) =
                (&entry.trigger, self.instance.descriptor(&entry.programs[0]))
            {
                let missed = bpf::program_info(program).doing("count skipped hits")?.recursion_misses;
                self.runtime.count_missed(entry.missed, missed - std::mem::replace(counted, missed));
            }
        }
        for Missed { entry, count, cause } in self.stopper.take_missed() {
            self.runtime.count_missed_for(self.entries[entry].missed, count, cause);
        }
        for gap in self.hooks.in_user_code.take_missed(self.stopper.is_stopped()) {
            self.runtime.count_missed_as(
                self.entries[gap.entry].missed,
                gap.count,
                gap.sort as u32,
                &gap.message,
            );
        }
        Ok(())
    }

    /// A frame does not tell which hook holds it, so the first in user code stands for all.
    pub(super) fn count_sleepers(&mut self, count: u64) {
        let is_in_user_code =
            |entry: &&Entry| matches!(&entry.trigger, Trigger::Probe(probe) if probe.is_in_user_code());
        let site = self.entries.iter().find(is_in_user_code).and_then(|entry| entry.missed);
        let cause = "the trace ended while a hook in user code was waiting for a page";
        self.runtime.count_missed_for(site, count, cause);
    }

    /// Gives whether there was a record to read.
    fn read_batch(&mut self, end: u64, sink: &mut dyn Sink) -> Result<bool> {
        let start = self.ring.position();
        let limit = end.min(start + LARGEST_BATCH.min(self.ring.size() as u64 / 4));
        let (shutdown_deadline, backlog) = (self.stopper.shutdown_deadline(), &mut self.pace.backlog);
        self.ring.read(limit, |record| {
            let Some(allowed) = shutdown_deadline.backlog_limit() else {
                return self.runtime.record(record, &mut &self.memory.store, sink);
            };
            if backlog.is_over(allowed) && self.runtime.skip(record) {
                return Ok(());
            }
            let began = Instant::now();
            self.runtime
                .record(record, &mut &self.memory.store, sink)
                .map(|()| backlog.charge(began.elapsed()))
        })?;
        Ok(self.ring.position() > start)
    }
}
