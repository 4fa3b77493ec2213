//! The life of a trace: `#init`, attach, `main`, events, detach, drain, `#final`, exposed state.

mod events;
mod handle;
mod identity;
mod scope;
mod start;
mod stopper;
mod units;
mod worker;

use aeonix_format::{Entry, Probe, Trigger};
use aeonix_runtime::{Due, Runtime, Schedule, Sink};

use crate::error::{Doing, Error, Result};
use crate::kernel::{Instance, Memory};
use crate::link::{Hooks, Iteration};
use crate::symbols::Symbols;
use crate::sys::mapping::Ring;
use events::Pace;
pub use handle::Handle;
use identity::Identity;
use scope::Tracee;
pub use stopper::Stopper;
use worker::Worker;

/// A loaded program. [`run`](Self::run) takes it through its whole life; the steps of that are public too, for
/// callers who act between them. Dropping it detaches it and ends the processes that it started.
#[derive(Debug)]
pub struct Trace {
    stopper: Stopper,
    target: Option<Tracee>,
    runtime: Runtime,
    instance: Instance,
    hooks: Hooks,
    symbols: Symbols,
    identity: Identity,
    memory: Memory,
    ring: Ring,
    pace: Pace,
    worker: Option<Worker>,
    entries: Vec<Entry>,
    /// By entry, the skipped hits that have been counted.
    missed: Vec<u64>,
    phase: Phase,
    faulted: bool,
    abandoned: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Loaded,
    Initialising,
    Live,
    Waited,
    Detached,
}

/// How a trace ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// 1 if a unit that is not on a hook ended in a fault or was abandoned, or else what the program gave to
    /// `stop`, or else 0.
    pub status: u8,
    /// The traced command's status, or 128 plus the signal that killed it, if it ended before the trace did.
    pub command_status: Option<u8>,
    /// How many losses of every kind were reported.
    pub lost: u64,
    /// The file and line of a host call in `#final` that outlasted [`Stopper::stop_within`].
    pub abandoned: Option<String>,
}

impl Trace {
    /// A handle that ends the trace from any thread.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Runs the trace until it ends.
    pub fn run(mut self, sink: &mut dyn Sink) -> Result<Outcome> {
        self.wait(sink)?;
        self.finish(sink)
    }

    /// Starts the trace if need be, runs `main`, starts the traced command, and handles output until the end.
    pub fn wait(&mut self, sink: &mut dyn Sink) -> Result {
        if !self.start(sink)? {
            return Ok(());
        }
        let mut timers = Schedule::start(self.entries.iter().map(|entry| &entry.trigger));
        let takes_signals = self.entries.iter().any(|entry| entry.trigger == Trigger::Signal);
        let lasts = self.has_hooks()
            || !timers.is_empty()
            || takes_signals
            || self.target.as_ref().is_some_and(Tracee::is_command);

        if self.iterate(sink)? && self.run_units(&Trigger::Main, sink)? && lasts {
            while !self.is_over()? {
                self.start_command(sink)?;
                let pause = self.pump(sink)?;
                let removed = self.target.iter_mut().flat_map(Tracee::take_removed);
                removed.into_iter().try_for_each(|text| sink.notice(&text)).map_err(Error::Output)?;
                self.memory.store.states.refill_spares().doing("set memory aside for a map")?;
                let is_signalled = takes_signals && crate::sys::signals::take_user_signal();
                if is_signalled && !self.run_units(&Trigger::Signal, sink)? || !self.update(sink)? {
                    break;
                }
                match timers.take_due() {
                    Ok(Due { entry, skipped }) => {
                        self.runtime.count_missed(self.entries[entry].missed, skipped);
                        self.run_unit(entry, sink)?;
                    }
                    Err(until_due) => self.sleep(pause.min(until_due))?,
                }
            }
            // A command that is run just before `stop` may want to look at the traced one, which detaching ends.
            if self.runtime.runs_shells() && self.instance.stop_status()?.is_some() {
                self.drain(sink)?;
            }
        }
        self.phase = Phase::Waited;
        Ok(())
    }

    /// Detaches the hooks, handles the last of their output, and ends the traced command if it still runs.
    pub fn detach(&mut self, sink: &mut dyn Sink) -> Result {
        self.phase = Phase::Detached;
        self.stopper.stop();
        let states = &self.memory.store.states;
        let asleep = states.wait_for_hooks().doing("wait for running programs")?;
        *states.barrier() = None;
        self.count_sleepers(asleep);
        if let Some(target) = &mut self.target {
            // This keeps the status of a command that ended while the trace was busy.
            target.has_ended()?;
            target.end();
        }
        self.drain(sink)?;
        sink.flush().map_err(Error::Output)
    }

    /// Detaches if need be, runs `#final`, prints exposed state and waits for spawned processes.
    pub fn finish(mut self, sink: &mut dyn Sink) -> Result<Outcome> {
        self.detach(sink)?;
        self.stopper.shutdown_deadline().renew();
        self.update(sink)?;
        self.run_units(&Trigger::Final, sink)?;
        self.count_missed()?;
        self.runtime.finish(&mut &self.memory.store, sink)?;

        let failed = self.faulted || self.abandoned.is_some();
        let status = if failed { Some(1) } else { self.instance.stop_status()? };
        Ok(Outcome {
            status: status.unwrap_or(0),
            command_status: self.target.as_ref().and_then(Tracee::status).filter(|_| status.is_none()),
            lost: self.runtime.lost(),
            abandoned: self.abandoned.take(),
        })
    }

    /// An iterator is over as soon as it has run.
    fn has_hooks(&self) -> bool {
        self.entries.iter().any(
            |entry| matches!(&entry.trigger, Trigger::Probe(probe) if !matches!(probe, Probe::Iterator(_))),
        )
    }

    /// Runs the iterators, and gives whether they ran to their end.
    fn iterate(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        const ITERATE: &str = "run an iterator";
        for entry in 0..self.entries.len() {
            let Trigger::Probe(Probe::Iterator(_)) = self.entries[entry].trigger else { continue };
            self.target.iter().try_for_each(|target| target.before_iterating(&mut self.instance))?;
            let iteration = Iteration::open(self.instance.descriptor(&self.entries[entry].programs[0])?)
                .doing(ITERATE)?;
            let mut goes_on = true;
            while goes_on {
                goes_on = iteration.step().doing(ITERATE)?;
                self.drain(sink)?;
                if self.stopper.is_stopped() || self.instance.stop_status()?.is_some() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Starts the traced command, if there is one that waits for that.
    fn start_command(&mut self, sink: &mut dyn Sink) -> Result {
        match &mut self.target {
            Some(target) if self.phase == Phase::Live && target.awaits_start() => {
                sink.flush().map_err(Error::Output)?;
                self.symbols.before_command()?;
                let stopper = &self.stopper;
                self.hooks.before_command(&mut self.instance, &self.entries, |link| stopper.keep(link))?;
                target.start()
            }
            _ => Ok(()),
        }
    }

    fn is_over(&mut self) -> Result<bool> {
        Ok(self.faulted
            || self.stopper.is_stopped()
            || self.instance.stop_status()?.is_some()
            || self.target.as_mut().map_or(Ok(false), Tracee::has_ended)?)
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        // Other handles may outlive the trace, and they share its links.
        self.stopper.close();
        self.symbols.stop_following();
    }
}
