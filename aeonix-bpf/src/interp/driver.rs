//! A whole trace without the kernel, in the loader's order and with its output and status.

use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

use aeonix_format::{Probe, RequestId, SourceFile, Trigger};
use aeonix_runtime::{
    Callbacks, Due, REPORT_PERIOD, Runtime, RuntimeError, Schedule, Settings, ShutdownDeadline, Sink,
};

use super::refusal::refuse_what_needs_a_kernel;
use super::{Error, Event, Host, Interpreter, Memory, Outcome, ThisProcess};
use crate::ir::{Entry, Module};

/// How long a request to end the trace may go unnoticed between timers.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// Runs the module's first plan, and gives the status to exit with. It refuses one that needs a kernel. Timers run until
/// the program stops or the settings' shutdown deadline is set.
pub fn run(
    module: &Module,
    files: Vec<SourceFile>,
    settings: Settings,
    sink: &mut dyn Sink,
) -> Result<u8, Error> {
    refuse_what_needs_a_kernel(module, &first_plan(module)?, &files)?;
    Callbacks::default().refuse_unanswered(&module.interface, &files)?;
    simulate(module, files, settings, &[], sink)
}

/// Like [`run`], for a trace whose probes see just these hits, in this order, between `main` and the first timer.
pub fn simulate(
    module: &Module,
    files: Vec<SourceFile>,
    settings: Settings,
    hits: &[(Probe, Event)],
    sink: &mut dyn Sink,
) -> Result<u8, Error> {
    let (interpreter, entries) = (Interpreter::new(module)?, first_plan(module)?);
    let shutdown_deadline = settings.shutdown_deadline.clone();
    let mut host =
        Loader { shutdown_deadline, runtime: Runtime::new(module.interface.clone(), files, settings)?, sink };
    match trace(interpreter, &entries, hits, &mut host) {
        Err(Error::Runtime(RuntimeError::Output(error))) if error.kind() == ErrorKind::BrokenPipe => Ok(0),
        Err(error) => {
            // The lines before the failure are still the program's output. If they fail too, it is the first
            // failure that needs telling.
            host.sink.flush().ok();
            Err(error)
        }
        status => status,
    }
}

fn first_plan(module: &Module) -> Result<Vec<&Entry>, Error> {
    let plan = module.plans.first().ok_or_else(|| Error::Bug("the module has no plan".into()))?;
    Ok(plan.entries.iter().map(|&entry| &module.entries[entry as usize]).collect())
}

fn trace(
    mut interpreter: Interpreter,
    entries: &[&Entry],
    hits: &[(Probe, Event)],
    host: &mut Loader,
) -> Result<u8, Error> {
    let on = |trigger| entries.iter().filter(move |entry| entry.trigger == trigger);
    let mut units = Units { intrinsics: ThisProcess::start(), has_faulted: false };
    for entry in on(Trigger::Init) {
        if units.goes_on(&interpreter) {
            units.run(entry, &mut interpreter, host)?;
        }
    }
    host.sink.reach(aeonix_runtime::Stage::Started).map_err(RuntimeError::Output)?;
    let mut timers = Schedule::start(entries.iter().map(|entry| &entry.trigger));
    for entry in on(Trigger::Main) {
        if units.goes_on(&interpreter) {
            units.run(entry, &mut interpreter, host)?;
        }
    }
    units.update(entries, &mut interpreter, host)?;
    for (probe, event) in hits.iter().filter(|_| !units.has_faulted) {
        for entry in on(Trigger::Probe(probe.clone())) {
            interpreter.run(entry, &mut event.clone(), host)?;
        }
    }
    units.update(entries, &mut interpreter, host)?;
    let mut reported = Instant::now();
    while !timers.is_empty() && units.goes_on(&interpreter) && !host.shutdown_deadline.is_limited() {
        match timers.take_due() {
            Ok(Due { entry, skipped }) => {
                host.runtime.count_missed(entries[entry].missed, skipped);
                units.run(entries[entry], &mut interpreter, host)?;
                units.update(entries, &mut interpreter, host)?;
                host.sink.flush().map_err(RuntimeError::Output)?;
            }
            Err(until_due) => {
                host.sink.flush().map_err(RuntimeError::Output)?;
                if reported.elapsed() >= REPORT_PERIOD {
                    reported = Instant::now();
                    host.runtime.report_losses(&mut interpreter.memory, host.sink)?;
                }
                thread::sleep(until_due.min(LONGEST_SLEEP));
            }
        }
    }
    host.shutdown_deadline.renew();
    on(Trigger::Final).try_for_each(|entry| units.run(entry, &mut interpreter, host))?;
    host.runtime.finish(&mut interpreter.memory, host.sink)?;
    Ok(if units.has_faulted { 1 } else { interpreter.memory.stop.unwrap_or(0) })
}

/// Runs the units that are not on a hook.
struct Units {
    intrinsics: ThisProcess,
    has_faulted: bool,
}

impl Units {
    fn goes_on(&self, interpreter: &Interpreter) -> bool {
        !self.has_faulted && interpreter.memory.stop.is_none()
    }

    fn update(
        &mut self,
        entries: &[&Entry],
        interpreter: &mut Interpreter,
        host: &mut Loader,
    ) -> Result<(), Error> {
        if !self.has_faulted && host.runtime.begin_update() {
            for entry in entries.iter().filter(|entry| entry.trigger == Trigger::Update) {
                self.run(entry, interpreter, host)?;
            }
            host.runtime.end_update();
        }
        Ok(())
    }

    fn run(&mut self, entry: &Entry, interpreter: &mut Interpreter, host: &mut Loader) -> Result<(), Error> {
        if interpreter.run(entry, &mut self.intrinsics, host)? == Outcome::Faulted {
            self.has_faulted = true;
            host.runtime.report_losses(&mut interpreter.memory, host.sink)?;
        }
        Ok(())
    }
}

/// The part of the loader that needs no kernel.
struct Loader<'a> {
    runtime: Runtime,
    shutdown_deadline: ShutdownDeadline,
    sink: &'a mut dyn Sink,
}

impl Host for Loader<'_> {
    fn record(&mut self, record: &[u8], memory: &mut Memory) -> Result<(), RuntimeError> {
        self.runtime.record(record, memory, self.sink)
    }

    fn request(
        &mut self,
        request: RequestId,
        buffer: &mut [u8],
        memory: &mut Memory,
    ) -> Result<(), RuntimeError> {
        self.runtime.request(request, buffer, memory, self.sink)
    }
}
