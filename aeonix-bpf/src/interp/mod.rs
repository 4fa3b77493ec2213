//! The reference interpreter: what a module means.
//!
//! It is strict where the kernel would be lenient, so that a mistake in the compiler shows. It takes only valid
//! modules, reports a number outside its bounds as a bug, and fills the slots with a pattern before each run.

mod code;
mod collection;
mod driver;
mod effects;
mod intrinsics;
mod memory;
mod refusal;
#[cfg(test)]
pub(crate) mod tests;

use aeonix_format::RequestId;
use aeonix_runtime::RuntimeError;

use self::code::{Address, Code, Step};
pub use self::driver::{run, simulate};
pub use self::intrinsics::{Event, Intrinsics, ThisProcess};
pub use self::memory::Memory;
use crate::ir::{self, Entry, Instruction, Module, Width, status};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{at}: {what} needs the kernel, which the interpreter does not use; trace with `aeonix-load`")]
    NeedsKernel { at: String, what: String },
    #[error("this is a bug in the compiler: {0}")]
    Bug(String),
    #[error("the run has taken all the steps that it may")]
    OutOfSteps,
    #[error(transparent)]
    Runtime(#[from] RuntimeError),
}

impl Error {
    fn bug(instruction: &Instruction, problem: impl std::fmt::Display) -> Error {
        Error::Bug(format!("`{instruction}`, from line {}: {problem}", instruction.location.line))
    }
}

/// What stands in for the loader.
pub trait Host {
    /// Takes a record at the moment when it is sent.
    fn record(&mut self, record: &[u8], memory: &mut Memory) -> Result<(), RuntimeError>;

    /// Answers a request in its buffer.
    fn request(
        &mut self,
        request: RequestId,
        buffer: &mut [u8],
        memory: &mut Memory,
    ) -> Result<(), RuntimeError>;
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    Faulted,
    Stopped,
}

/// One trace of a module: its state lasts from one run to the next.
pub struct Interpreter<'a> {
    code: Code<'a>,
    pub memory: Memory,
    /// It bounds the time of runs whose loop budget does not, such as those of wide trees of calls.
    pub steps_left: u64,
}

impl<'a> Interpreter<'a> {
    pub fn new(module: &'a Module) -> Result<Self, Error> {
        ir::verify(module).map_err(Error::Bug)?;
        let memory = Memory::new(module);
        Ok(Interpreter { code: Code::new(module, &memory), memory, steps_left: u64::MAX })
    }

    /// Runs one of the module's entries, whatever its trigger. As in the kernel, probes do nothing after `stop`.
    pub fn run(
        &mut self,
        entry: &Entry,
        intrinsics: &mut dyn Intrinsics,
        host: &mut dyn Host,
    ) -> Result<Outcome, Error> {
        if self.memory.stop.is_some() && matches!(entry.trigger, aeonix_format::Trigger::Probe(_)) {
            return Ok(Outcome::Finished);
        }
        self.memory.spoil_slots();
        match self.execute(self.code.starts[entry.function.index()], intrinsics, host)? {
            status::FINISHED => Ok(Outcome::Finished),
            status::FAULTED => Ok(Outcome::Faulted),
            status::STOPPED => Ok(Outcome::Stopped),
            other => Err(Error::Bug(format!("an entry returned the status {other}"))),
        }
    }

    /// Runs an entry while another interpreter's run waits for its host, on that one's memory.
    pub fn interrupt(
        &mut self,
        memory: &mut Memory,
        entry: &Entry,
        intrinsics: &mut dyn Intrinsics,
        host: &mut dyn Host,
    ) -> Result<Outcome, Error> {
        let slots = memory.slots_mut().to_vec();
        std::mem::swap(&mut self.memory, memory);
        let outcome = self.run(entry, intrinsics, host);
        std::mem::swap(&mut self.memory, memory);
        memory.slots_mut().copy_from_slice(&slots);
        outcome
    }

    /// Gives the first result. The common steps index plain slices and call little else, so that millions of
    /// them take seconds even when this crate is built without optimisation, as it is for its tests.
    fn execute(
        &mut self,
        mut next: usize,
        intrinsics: &mut dyn Intrinsics,
        host: &mut dyn Host,
    ) -> Result<i64, Error> {
        let (steps, labels, registers) =
            (&self.code.steps[..], &self.code.labels[..], &mut self.code.registers[..]);
        let mut bytes = &mut self.memory.bytes[..];
        let mut returns = Vec::new();
        loop {
            if self.steps_left == 0 {
                return Err(Error::OutOfSteps);
            }
            self.steps_left -= 1;
            next += 1;
            match steps[next - 1] {
                Step::Move { to, from } => registers[to] = registers[from],
                Step::Arithmetic { to, arithmetic, left, right } => {
                    registers[to] = arithmetic.apply(registers[left], registers[right]);
                }
                Step::Compare { to, comparison, left, right } => {
                    registers[to] = comparison.holds(registers[left], registers[right]) as i64;
                }
                Step::Load { to, ref from, width } => {
                    let Some(at) = from.resolve(registers) else { return Err(from.bug(registers)) };
                    registers[to] =
                        if let Width::Byte = width { bytes[at] as i64 } else { memory::word(bytes, at) };
                }
                Step::Store { ref to, width, value } => {
                    let Some(at) = to.resolve(registers) else { return Err(to.bug(registers)) };
                    match width {
                        Width::Byte => bytes[at] = registers[value] as u8,
                        Width::Word => memory::set_word(bytes, at, registers[value]),
                    }
                }
                Step::Update { at: ref address @ Address { instruction, .. }, arithmetic, value } => {
                    let Some(at) = address.resolve(registers) else { return Err(address.bug(registers)) };
                    memory::update(bytes, at, arithmetic, registers[value])
                        .map_err(|problem| Error::bug(instruction, problem))?;
                }
                Step::Effect { instruction, first_register } => {
                    let values = &mut registers[first_register..];
                    self.steps_left = self.steps_left.saturating_sub(effects::steps(&instruction.operation));
                    effects::perform(instruction, values, &mut self.memory, intrinsics, host)?;
                    bytes = &mut self.memory.bytes[..];
                }
                Step::Jump { label } => next = labels[label],
                Step::Branch { comparison, left, right, then, otherwise } => {
                    next = labels
                        [if comparison.holds(registers[left], registers[right]) { then } else { otherwise }];
                }
                Step::Switch { selector, cases, ref arms, otherwise } => {
                    let selector = registers[selector];
                    let case = cases.get(cases.partition_point(|case| case.high < selector));
                    let case = case.filter(|case| case.low <= selector);
                    next = labels[case.map_or(otherwise, |case| arms[case.arm as usize])];
                }
                Step::Call { start } => returns.push(std::mem::replace(&mut next, start)),
                Step::Return => match returns.pop() {
                    Some(after) => next = after,
                    None => return Ok(registers[code::FIRST_SCRATCH]),
                },
            }
        }
    }
}
