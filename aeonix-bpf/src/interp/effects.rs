//! The instructions that have no [`Step`](super::code::Step) of their own.

use aeonix_format::MOST_FRAMES;
use aeonix_runtime::RuntimeError;

use super::memory::replace;
use super::{Error, Host, Intrinsics, Memory, collection};
use crate::ir::{Bounded, Instruction, Intrinsic, Offset, Operand, Operation, Place, Space};

/// Why an instruction could not be performed.
pub enum Problem {
    Bug(String),
    Host(RuntimeError),
}

impl From<&str> for Problem {
    fn from(bug: &str) -> Self {
        Problem::Bug(bug.into())
    }
}

pub fn outside(number: i64, maximum: u32) -> String {
    format!("{number} is outside its bounds, 0 to {maximum}")
}

pub fn beyond(end: usize, room: usize) -> String {
    format!("it reaches {end} bytes into a space of {room}")
}

/// The values of the function that is running.
#[derive(Clone, Copy)]
pub struct Values<'a>(&'a [i64]);

impl Values<'_> {
    pub fn operand(self, operand: Operand) -> i64 {
        match operand {
            Operand::Value(value) => self.0[value.index()],
            Operand::Constant(constant) => constant,
        }
    }

    pub fn bounded(self, bounded: Bounded) -> Result<usize, Problem> {
        let number = self.operand(bounded.operand);
        let is_within = (0..=bounded.maximum.into()).contains(&number);
        if is_within { Ok(number as usize) } else { Err(Problem::Bug(outside(number, bounded.maximum))) }
    }

    pub fn offset(self, offset: Offset) -> Result<usize, Problem> {
        Ok(offset.fixed as usize + offset.variable.map_or(Ok(0), |variable| self.bounded(variable))?)
    }

    /// Where `size` bytes at the place start in the memory's bytes.
    pub fn place(self, place: Place, size: usize, memory: &Memory) -> Result<usize, Problem> {
        let (space, offset) = (memory.range(place.space), self.offset(place.offset)?);
        if offset + size > space.len() {
            return Err(Problem::Bug(beyond(offset + size, space.len())));
        }
        Ok(space.start + offset)
    }
}

/// About how many common steps take as long as the operation can.
pub fn steps(operation: &Operation) -> u64 {
    match *operation {
        Operation::Copy { length: Bounded { maximum: size, .. }, .. } | Operation::Zero { size, .. } => {
            2 + u64::from(size) / 128
        }
        _ => 2,
    }
}

pub fn perform(
    instruction: &Instruction,
    values: &mut [i64],
    memory: &mut Memory,
    intrinsics: &mut dyn Intrinsics,
    host: &mut dyn Host,
) -> Result<(), Error> {
    let result =
        evaluate(&instruction.operation, Values(values), memory, intrinsics, host).map_err(|problem| {
            match problem {
                Problem::Bug(bug) => Error::bug(instruction, bug),
                Problem::Host(error) => error.into(),
            }
        })?;
    if let Some(value) = instruction.results.first() {
        values[value.index()] = result;
    }
    Ok(())
}

/// Gives the operation's result, or 0 if it has none.
fn evaluate(
    operation: &Operation,
    values: Values,
    memory: &mut Memory,
    intrinsics: &mut dyn Intrinsics,
    host: &mut dyn Host,
) -> Result<i64, Problem> {
    match *operation {
        Operation::Intrinsic(intrinsic) => return Ok(intrinsics.intrinsic(intrinsic)),
        Operation::Collection { state, key, ref operation } => {
            return collection::perform(state, key, operation, values, memory);
        }
        Operation::Copy { to, from, length } => {
            let length = values.bounded(length)?;
            let (to, from) = (values.place(to, length, memory)?, values.place(from, length, memory)?);
            if to.abs_diff(from) < length {
                return Err("the places overlap".into());
            }
            memory.bytes.copy_within(from..from + length, to);
        }
        Operation::Replace { at, expected, value } => {
            let at = values.place(at, 8, memory)?;
            return Ok(replace(&mut memory.bytes, at, values.operand(expected), values.operand(value))?);
        }
        Operation::Zero { to, size } => {
            let to = values.place(to, size as usize, memory)?;
            memory.bytes[to..][..size as usize].fill(0);
        }
        Operation::Peek { address, size, loss } => {
            let mut word = [0; 8];
            let size = values.bounded(Bounded { operand: size, maximum: 8 })?;
            match (intrinsics.memory(values.operand(address)).get(..size), loss) {
                (Some(bytes), _) => word[..size].copy_from_slice(bytes),
                (None, Some(site)) => memory.count_loss(site, []),
                (None, None) => {}
            }
            return Ok(i64::from_le_bytes(word));
        }
        Operation::ReadMemory { to, address, length, until_zero } => {
            let length = values.bounded(length)?;
            let to = values.place(to, length, memory)?;
            return Ok(read_memory(
                &mut memory.bytes[to..][..length],
                intrinsics.memory(values.operand(address)),
                until_zero,
            ));
        }
        // Only a test gets here, and its task is made up.
        Operation::Signal { .. } => return Ok(0),
        Operation::TaskId { task, thread } => {
            let is_current = values.operand(task) == intrinsics.intrinsic(Intrinsic::Task);
            return Ok(if is_current {
                intrinsics.intrinsic(if thread { Intrinsic::ThreadId } else { Intrinsic::ProcessId })
            } else {
                0
            });
        }
        Operation::KernelStack { to } | Operation::UserStack { walk: to } => {
            let user = matches!(operation, Operation::UserStack { .. });
            let to = if user { to.plus(aeonix_format::process_mark::SIZE) } else { to };
            let frames = intrinsics.stack(user).iter().take(MOST_FRAMES as usize);
            let (to, bytes): (_, Vec<u8>) = (
                values.place(to, (MOST_FRAMES * 8) as usize, memory)?,
                frames.flat_map(|frame| frame.to_le_bytes()).collect(),
            );
            memory.bytes[to..][..bytes.len()].copy_from_slice(&bytes);
            return Ok(bytes.len() as i64);
        }
        Operation::Emit { output, ref words, .. } => {
            let words = [output.0.into()].into_iter().chain(words.iter().map(|&word| values.operand(word)));
            host.record(&words.flat_map(i64::to_le_bytes).collect::<Vec<_>>(), memory)
                .map_err(Problem::Host)?;
        }
        Operation::EmitBuffer { from, length, .. } => {
            let length = values.bounded(length)?;
            let record = memory.bytes[values.place(from, length, memory)?..][..length].to_vec();
            host.record(&record, memory).map_err(Problem::Host)?;
        }
        Operation::Request { request, buffer } => {
            let range = memory.range(Space::Slot(buffer));
            let mut buffer = memory.bytes[range.clone()].to_vec();
            host.request(request, &mut buffer, memory).map_err(Problem::Host)?;
            memory.bytes[range].copy_from_slice(&buffer);
        }
        Operation::Loss { site, ref details } => {
            memory.count_loss(site, details.iter().map(|&detail| values.operand(detail)));
        }
        Operation::Stop { status } => memory.stop = Some(values.operand(status) as u8),
        Operation::Arithmetic(..)
        | Operation::Compare(..)
        | Operation::Call { .. }
        | Operation::Load { .. }
        | Operation::Store { .. }
        | Operation::Update { .. } => unreachable!("it has a step of its own"),
    }
    Ok(0)
}

/// `from` ends where memory stops being readable.
fn read_memory(to: &mut [u8], from: &[u8], until_zero: bool) -> i64 {
    const BAD_ADDRESS: i64 = -14;
    let terminator = from.iter().take(to.len()).position(|&byte| byte == 0).filter(|_| until_zero);
    let count = terminator.map_or(to.len(), |position| position + 1);
    let Some(from) = from.get(..count) else {
        to.fill(0);
        return BAD_ADDRESS;
    };
    to[..count].copy_from_slice(from);
    match to[..count].last_mut().filter(|_| until_zero) {
        Some(last) => {
            *last = 0;
            count as i64
        }
        None => 0,
    }
}
