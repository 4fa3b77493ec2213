//! Stands in for the loader and the kernel while a test runs.

use std::cell::Cell;

use aeonix_format::{Action, HostCall, RequestId, TEXT_LIMIT, WORD, word_at};
use aeonix_runtime::{Runtime, RuntimeError, Value, Values};

use super::capture::Capture;
use super::event::{Draft, next_random};
use super::runner::Setting;
use super::{Finding, hits};
use crate::hir::EntryPoint;
use crate::hir::Root;
use crate::hir::testing::Firing;
use crate::hir::testing::TestCall;
use crate::interp::{Event, Host, Interpreter, Memory};
use crate::ir::{Intrinsic, Module};

/// The host of the units on hooks, which only print.
pub struct Output<'a, 'b> {
    pub module: &'a Module,
    pub runtime: Runtime,
    pub capture: &'b mut Capture<'a>,
}

impl Output<'_, '_> {
    pub fn report_losses(&mut self, memory: &mut Memory) -> Result<(), RuntimeError> {
        self.runtime.report_losses(memory, self.capture)
    }
}

impl Host for Output<'_, '_> {
    fn record(&mut self, record: &[u8], memory: &mut Memory) -> Result<(), RuntimeError> {
        let output = word_at(record, 0).and_then(|number| self.module.interface.outputs.get(number as usize));
        let (name, words, values) = match output.map(|output| (&output.action, &output.values)) {
            Some((Action::Spawn { words, .. }, values)) => ("spawn", words, values),
            Some((Action::Text { pieces, channel: aeonix_format::Channel::Shell, .. }, values)) => {
                ("shell", pieces, values)
            }
            _ => return self.runtime.record(record, memory, self.capture),
        };
        let values = Values::unpack(values, &record[WORD as usize..]);
        self.capture.command(name, words, values.ok_or(RuntimeError::Mismatch("a record's size"))?);
        Ok(())
    }

    fn request(
        &mut self,
        request: RequestId,
        buffer: &mut [u8],
        memory: &mut Memory,
    ) -> Result<(), RuntimeError> {
        self.runtime.request(request, buffer, memory, self.capture)
    }
}

/// The host of the test unit.
pub struct World<'a, 'b> {
    setting: &'b Setting<'a>,
    hooks: &'b mut Interpreter<'a>,
    pub output: Output<'a, 'b>,
    clock: &'b Cell<i64>,
    /// The events at which a call may have started, and that have had no return.
    calls: Vec<(EntryPoint, Event)>,
    targets: Vec<String>,
    fired: u32,
}

impl Host for World<'_, '_> {
    fn record(&mut self, record: &[u8], memory: &mut Memory) -> Result<(), RuntimeError> {
        self.output.record(record, memory)
    }

    fn request(&mut self, id: RequestId, buffer: &mut [u8], memory: &mut Memory) -> Result<(), RuntimeError> {
        let Setting { program, module, files, .. } = *self.setting;
        let request = &module.interface.requests[id.index()];
        let HostCall::Test(call) = request.call else { return self.output.request(id, buffer, memory) };
        let went_well = match &program.testing.calls[call as usize] {
            TestCall::Emitted => {
                let text = self.output.capture.take_output();
                let kept = &text[..text.len().min(TEXT_LIMIT as usize)];
                let answer = [&kept.len().to_le_bytes(), kept].concat();
                buffer[WORD as usize..][..answer.len()].copy_from_slice(&answer);
                kept.len() == text.len()
            }
            TestCall::Fire(firing) => {
                let values =
                    Values::read(&request.arguments, buffer).ok_or(RuntimeError::Mismatch("an event"))?;
                self.fire(firing, &values.collect::<Vec<_>>(), memory).unwrap_or_else(|problem| {
                    let place = aeonix_runtime::SourceLine::new(request.location, files);
                    self.output.capture.findings.push(Finding::new(format!("{place}: {problem}")));
                    false
                })
            }
        };
        buffer[..WORD as usize].copy_from_slice(&u64::from(went_well).to_le_bytes());
        Ok(())
    }
}

impl<'a, 'b> World<'a, 'b> {
    pub fn new(
        setting: &'b Setting<'a>,
        hooks: &'b mut Interpreter<'a>,
        output: Output<'a, 'b>,
        clock: &'b Cell<i64>,
    ) -> Self {
        World { setting, hooks, output, clock, calls: Vec::new(), targets: Vec::new(), fired: 0 }
    }

    /// Gives whether it ran without a fault. An error says why it could not run.
    fn fire(&mut self, firing: &Firing, values: &[Value], memory: &mut Memory) -> Result<bool, String> {
        let Firing { hook, place, destinations } = firing;
        if !self.is_heard(place) && !hits::ends_thread(place) {
            return Err(format!(
                "no unit runs on `{hook}`; `#attach` puts one there, and `--attach` puts `main` there"
            ));
        }
        let mut draft = Draft::new(&self.setting.usual, destinations, values)?;
        let Some(start) = hits::start_of_call(place) else {
            draft.event.now = draft.time.unwrap_or(self.clock.get());
            return self.begin_call(place, draft.event, memory);
        };
        let thread = draft.event.thread_id;
        let is_its_call = |(place, event): &(EntryPoint, Event)| *place == start && event.thread_id == thread;
        if !self.calls.iter().any(is_its_call) {
            let now =
                draft.time.map_or(self.clock.get(), |time| time.wrapping_sub(draft.duration.unwrap_or(0)));
            if !self.begin_call(&start, Event { now, ..draft.event }, memory)? {
                return Ok(false);
            }
        }
        let (_, call) = self.calls.remove(self.calls.iter().rposition(is_its_call).unwrap_or_default());
        let Draft { event, time, duration, .. } = Draft::new(&call, destinations, values)?;
        let now = match (time, duration.map(|duration| call.now.wrapping_add(duration))) {
            (Some(time), Some(end)) if time != end => {
                return Err(format!("the call began at {}, so `time` and `duration` disagree", call.now));
            }
            (time, end) => time.or(end).unwrap_or(self.clock.get()),
        };
        self.hit(place, &Event { now, ..event }, memory)
    }

    /// Whether a unit of the program is on the place, or on the return of a call that starts there.
    fn is_heard(&self, place: &EntryPoint) -> bool {
        let end = hits::end_of_call(place);
        let hears = |root: &Root, place: &EntryPoint| match (place, &root.syscalls) {
            (EntryPoint::Syscall { number: Some(number), .. }, Some(numbers))
                if !numbers.contains(number) =>
            {
                false
            }
            _ => hits::reaches(place, &root.trigger),
        };
        let mut roots = self.setting.program.plans.iter().flat_map(|plan| &plan.roots);
        roots.any(|root| [place].into_iter().chain(&end).any(|place| hears(root, place)))
    }

    fn begin_call(
        &mut self,
        place: &EntryPoint,
        mut event: Event,
        memory: &mut Memory,
    ) -> Result<bool, String> {
        self.fired += 1;
        event.other_intrinsics.insert(Intrinsic::CallFrame, self.fired.into());
        let went_well = self.hit(place, &event, memory)?;
        if matches!(place, EntryPoint::Syscall { .. }) {
            // A thread makes one system call at a time.
            self.calls.retain(|(place, call)| {
                !matches!(place, EntryPoint::Syscall { .. }) || call.thread_id != event.thread_id
            });
        }
        if hits::end_of_call(place).is_some() {
            self.calls.push((place.clone(), event));
        }
        Ok(went_well)
    }

    fn hit(&mut self, place: &EntryPoint, event: &Event, memory: &mut Memory) -> Result<bool, String> {
        if event.now <= 0 {
            return Err(
                "the clock is always above 0, also when the call starts; give a later `time`".to_owned()
            );
        }
        self.clock.set(event.now);
        let module = self.setting.module;
        let faults = |memory: &Memory| -> u64 {
            let sites = module.interface.losses.iter().zip(&memory.losses);
            sites
                .filter(|(site, _)| site.kind == aeonix_format::LossKind::Fault)
                .map(|(_, loss)| loss.count)
                .sum()
        };
        let faults_before = faults(memory);
        let passes_gate = event.other_intrinsics.get(&Intrinsic::InScope) != Some(&0);
        let entries = module.entries.iter().filter(|entry| passes_gate || entry.traits.is_unscoped);
        for entry in entries.filter(|entry| hits::reaches(place, &entry.trigger)) {
            let mut event = hits::context(
                &self.setting.module.architecture.abi().registers,
                event,
                place,
                entry,
                &mut self.targets,
                memory,
            );
            event.random = next_random(next_random(self.fired));
            self.hooks
                .interrupt(memory, entry, &mut event, &mut self.output)
                .map_err(|error| error.to_string())?;
            self.output.report_losses(memory).map_err(|error| error.to_string())?;
        }
        if hits::ends_thread(place) {
            memory.end_thread(event.thread_id);
        }
        if self.output.runtime.begin_update() {
            for entry in module.entries.iter().filter(|entry| entry.trigger == aeonix_format::Trigger::Update)
            {
                let mut own = Event { now: event.now, ..self.setting.usual.clone() };
                self.hooks
                    .interrupt(memory, entry, &mut own, &mut self.output)
                    .map_err(|error| error.to_string())?;
            }
            self.output.runtime.end_update();
            self.output.report_losses(memory).map_err(|error| error.to_string())?;
        }
        Ok(faults(memory) == faults_before)
    }
}
