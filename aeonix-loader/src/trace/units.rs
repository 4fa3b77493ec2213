//! Runs the units that are not on a hook, as [`run`] describes, and makes their host calls.

use std::time::{Duration, Instant};

use aeonix_format::memory::run;
use aeonix_format::{RequestId, Trigger};
use aeonix_runtime::{Reply, Sink, SystemCall};

use super::worker::Worker;
use super::{Phase, Trace};
use crate::error::{Doing, Error, Result};

/// A host call that takes longer is waiting for someone else, perhaps for the traced command.
const BLOCKED_AFTER: Duration = Duration::from_millis(250);

const FLUSH_PERIOD: Duration = Duration::from_millis(10);

/// The shortest wait for a host call, so that a flood of events cannot keep its answer from being seen.
const LEAST_WAIT: Duration = Duration::from_micros(50);

impl Trace {
    /// Runs a trigger's entries in order, and gives whether they all ran to their end.
    pub(super) fn run_units(&mut self, trigger: &Trigger, sink: &mut dyn Sink) -> Result<bool> {
        let mut completed = true;
        for entry in 0..self.entries.len() {
            // Each `#final` has its own clearing up to do, whatever became of the others.
            if self.entries[entry].trigger == *trigger && (completed || *trigger == Trigger::Final) {
                completed &= self.run_unit(entry, sink)?;
                if *trigger == Trigger::Init {
                    let states = &self.memory.store.states;
                    states.restore_written(self.entries[entry].location).doing("write a state")?;
                }
            }
        }
        Ok(completed)
    }

    /// Runs the `#update` units if they are due, and gives false if one did not run to its end.
    pub(super) fn update(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        if self.faulted || !self.runtime.begin_update() {
            return Ok(true);
        }
        let completed = self.run_units(&Trigger::Update, sink);
        self.runtime.end_update();
        completed
    }

    /// Gives whether the entry ran to its end.
    pub(super) fn run_unit(&mut self, entry: usize, sink: &mut dyn Sink) -> Result<bool> {
        self.memory.write_frame(0, &[0; run::SIZE as usize])?;
        let (mut program, mut flushed) = (0, Instant::now());
        loop {
            self.instance.run(&self.entries[entry].programs[program], &[])?;
            self.drain(sink)?;
            // A loop over a map comes here for every key, and must not cost a write each time.
            if flushed.elapsed() > FLUSH_PERIOD {
                flushed = Instant::now();
                sink.flush().map_err(Error::Output)?;
            }

            program = self.memory.frame_word(run::PROGRAM)? as usize;
            let goes_on = match self.memory.frame_word(run::OUTCOME)? {
                _ if program >= self.entries[entry].programs.len() => return Err(self.failed_check(entry)),
                run::FINISHED => return sink.flush().map(|()| true).map_err(Error::Output),
                run::STOPPED => false,
                run::FAULTED => {
                    self.faulted = true;
                    self.report_losses(sink)?;
                    false
                }
                run::PAUSED => !self.is_cut_short(entry, false)?,
                run::REQUEST => !self.is_cut_short(entry, false)? && self.answer(entry, sink)?,
                _ => return Err(self.failed_check(entry)),
            };
            if !goes_on {
                return Ok(false);
            }
        }
    }

    fn failed_check(&self, entry: usize) -> Error {
        Error::Internal { at: self.runtime.place(self.entries[entry].location).to_string() }
    }

    /// Whether the end of the trace ends a unit that is under way, and perhaps blocked in a host call.
    fn is_cut_short(&mut self, entry: usize, is_blocked: bool) -> Result<bool> {
        let is_late = self.stopper.shutdown_deadline().is_spent();
        Ok(match self.entries[entry].trigger {
            Trigger::Final => is_blocked && is_late,
            // Half a report would leave state printed but not cleared, or cleared but not printed.
            Trigger::Timer { .. } | Trigger::Update | Trigger::Signal => {
                (is_blocked || is_late) && self.is_over()?
            }
            _ => self.is_over()?,
        })
    }

    /// Answers the request in the frame, and gives false if the unit was abandoned instead.
    fn answer(&mut self, entry: usize, sink: &mut dyn Sink) -> Result<bool> {
        let request = RequestId(self.memory.frame_word(run::REQUEST_ID)? as u32);
        let offset = self.memory.frame_word(run::REQUEST_BUFFER)?;
        let mut buffer = self.memory.read_frame(offset, self.runtime.buffer_size(request)?)?;
        if let Some(call) = self.runtime.begin_request(request, &mut buffer, &mut &self.memory.store, sink)? {
            let Some(reply) = self.perform(entry, call, sink)? else {
                if self.phase == Phase::Detached {
                    self.abandoned = Some(self.runtime.place(self.runtime.location(request)?).to_string());
                }
                return Ok(false);
            };
            self.runtime.complete_request(request, reply, &mut buffer)?;
        }
        self.memory.write_frame(offset, &buffer)?;
        Ok(true)
    }

    /// Has another thread make the call, since any file may block, and keeps the trace going meanwhile.
    fn perform(&mut self, entry: usize, call: SystemCall, sink: &mut dyn Sink) -> Result<Option<Reply>> {
        let worker = self.worker.take().map_or_else(|| Worker::start(self.identity.clone()), Ok)?;
        worker.send(call);
        let sent = Instant::now();
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(reply) = worker.receive(pause.max(LEAST_WAIT)) {
                self.worker = Some(worker);
                return Ok(Some(reply));
            }
            let is_blocked = sent.elapsed() > BLOCKED_AFTER;
            if self.is_cut_short(entry, is_blocked)? {
                return Ok(None);
            }
            if is_blocked {
                self.start_command(sink)?;
            }
            pause = self.pump(sink)?;
        }
    }
}
