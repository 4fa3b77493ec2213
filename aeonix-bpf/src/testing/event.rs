//! Makes up what a hook sees: its task, its arguments and the memory behind them.

use aeonix_format::WORD;
use aeonix_format::btf::Stored;
use aeonix_runtime::Value;

use crate::hir::testing::{Destination, Spot, Structure, Word};
use crate::interp::Event;
use crate::ir::Intrinsic;

/// The addresses of each kind of thing start a [`SPACING`] apart.
const TASKS: i64 = 0xffff_1000_0000_0000_u64 as i64;
const STRUCTURES: i64 = 0xffff_2000_0000_0000_u64 as i64;
const TEXTS: i64 = 0x7000_0000_0000;
const SPACING: i64 = 1 << 20;

pub const RECORD: i64 = 0xffff_3000_0000_0000_u64 as i64;
pub const REGISTERS: i64 = RECORD + SPACING;
pub const SYMBOLS: i64 = RECORD + 2 * SPACING;

/// How many zeros a structure starts as. Few of the kernel's are larger.
const STRUCTURE_SIZE: usize = 32 << 10;

/// An event in the making.
pub struct Draft {
    pub event: Event,
    pub time: Option<i64>,
    pub duration: Option<i64>,
    thread: Option<i64>,
    /// The texts that follow a tracepoint's record start here, far beyond its fields.
    record_end: usize,
}

/// An event of the task that a test gets unless it names another.
pub fn usual_event() -> Event {
    Event { process_id: 1000, thread_id: 1000, task_name: b"test".into(), ..Event::default() }
}

impl Draft {
    /// `base` with the values put in. An error says which does not fit.
    pub fn new(base: &Event, destinations: &[Destination], values: &[Value]) -> Result<Draft, String> {
        let fill = |event: Event| {
            let mut draft = Draft { event, time: None, duration: None, thread: None, record_end: 0x4000 };
            let task = draft.address(Structure::Task);
            draft.event.other_intrinsics.insert(Intrinsic::Task, task);
            draft.address(Structure::Record);
            destinations
                .iter()
                .zip(values)
                .try_for_each(|(destination, value)| draft.put(destination, value))?;
            Ok::<_, String>(draft)
        };
        // The task's address follows from its id, which is among the values.
        let first = fill(base.clone())?;
        let is_same_process = first.event.process_id == base.process_id;
        let thread =
            first.thread.unwrap_or(if is_same_process { base.thread_id } else { first.event.process_id });
        fill(Event { thread_id: thread, ..base.clone() })
    }

    fn put(&mut self, destination: &Destination, value: &Value) -> Result<(), String> {
        match destination {
            Destination::Word(word) => {
                let bits = self.as_word(value);
                self.set(*word, bits);
            }
            Destination::TaskName => self.event.task_name = text(value).to_vec(),
            Destination::Text(_, room) if *room > 0 && text(value).len() > *room as usize => {
                return Err(format!(
                    "a text of {} bytes does not fit in an array of {room}",
                    text(value).len()
                ));
            }
            Destination::Text(spot, _) => self.bytes(*spot, text(value).len()).copy_from_slice(text(value)),
            Destination::Reference(field, stored) => {
                let size = text(value).len() + usize::from(matches!(value, Value::String(_)));
                let spot = Spot { bit_offset: 8 * self.record_end as u64, ..*field };
                self.bytes(spot, text(value).len()).copy_from_slice(text(value));
                let from = if *stored == Stored::FromField { field.bit_offset as usize / 8 + 4 } else { 0 };
                self.set(Word::Bits(*field, 32), (size << 16 | (self.record_end - from)) as i64);
                self.record_end += size;
            }
            Destination::Parts(destinations) => {
                let parts: Vec<Value> = match value {
                    Value::Record { fields, .. } => fields.clone().map(|(_, field)| field).collect(),
                    Value::Tuple(parts) | Value::Array(parts) => parts.clone().collect(),
                    _ => Vec::new(),
                };
                destinations
                    .iter()
                    .zip(parts)
                    .try_for_each(|(destination, part)| self.put(destination, &part))?;
            }
            Destination::Pointer(word, structure, members) => {
                let address = self.address(*structure);
                self.set(*word, address);
                self.put(members, value)?;
            }
            Destination::ByValue(words, structure, members) => {
                self.put(members, value)?;
                for (position, word) in (0..).zip(words) {
                    let bytes =
                        self.bytes(Spot { structure: *structure, bit_offset: 64 * position }, WORD as usize);
                    let bits = bytes.first_chunk().map_or(0, |bytes| i64::from_le_bytes(*bytes));
                    self.set(*word, bits);
                }
            }
        }
        Ok(())
    }

    fn as_word(&mut self, value: &Value) -> i64 {
        let mut bytes = match value {
            Value::Bool(truth) => return (*truth).into(),
            Value::Int(number) => return *number,
            Value::Unsigned(bits) | Value::Address(bits) => return *bits as i64,
            Value::Array(texts) => texts.clone().flat_map(|text| self.as_word(&text).to_le_bytes()).collect(),
            _ => text(value).to_vec(),
        };
        // Zeros end a string and a list alike.
        bytes.extend([0; WORD as usize]);
        let address = TEXTS + self.event.memory.len() as i64 * SPACING;
        self.event.memory.insert(address, bytes);
        address
    }

    fn set(&mut self, word: Word, value: i64) {
        let event = &mut self.event;
        match word {
            Word::Intrinsic(Intrinsic::ProcessId) => event.process_id = value,
            Word::Intrinsic(Intrinsic::ThreadId) => self.thread = Some(value),
            Word::Intrinsic(Intrinsic::Cpu) => event.cpu = value,
            Word::Intrinsic(intrinsic) => drop(event.other_intrinsics.insert(intrinsic, value)),
            Word::Argument(position) => event.other_intrinsics.extend(
                [Intrinsic::Argument(position), Intrinsic::SyscallArgument(position)]
                    .map(|intrinsic| (intrinsic, value)),
            ),
            Word::Time => self.time = Some(value),
            Word::Duration => self.duration = Some(value),
            Word::Bits(spot, bits) => {
                let bytes = self.bytes(spot, 16);
                let (shift, mask) = (spot.bit_offset % 8, (1_u128 << bits) - 1);
                let old = bytes.first_chunk().map_or(0, |old| u128::from_le_bytes(*old));
                bytes.copy_from_slice(
                    &(old & !(mask << shift) | (value as u128 & mask) << shift).to_le_bytes(),
                );
            }
        }
    }

    /// It makes the structure if there is none yet.
    fn address(&mut self, structure: Structure) -> i64 {
        let address = match structure {
            Structure::Task => TASKS + (self.event.thread_id & 0xff_ffff) * SPACING,
            Structure::Record => RECORD,
            Structure::Other(position) => STRUCTURES + position as i64 * SPACING,
        };
        self.event.memory.entry(address).or_insert_with(|| vec![0; STRUCTURE_SIZE]);
        address
    }

    fn bytes(&mut self, spot: Spot, size: usize) -> &mut [u8] {
        let (address, start) = (self.address(spot.structure), spot.bit_offset as usize / 8);
        let bytes = self.event.memory.entry(address).or_default();
        bytes.resize(bytes.len().max(start + size + WORD as usize), 0);
        &mut bytes[start..][..size]
    }
}

fn text<'a>(value: &Value<'a>) -> &'a [u8] {
    if let Value::String(text) | Value::Bytes(text) = value { text } else { &[] }
}

/// The same numbers in every run of a test.
pub fn next_random(last: u32) -> u32 {
    last.wrapping_mul(747_796_405).wrapping_add(2_891_336_453).rotate_left(13)
}
