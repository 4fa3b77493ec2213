//! All that a program can change.

use std::io;
use std::ops::Range;

use aeonix_format::{Content, LossId, StateId, WORD};
use aeonix_runtime::{LossCount, Machine, Reading, Take};

use super::collection::Collection;
use crate::ir::{Arithmetic, Module, Space};

/// What slots hold when a run starts. As a word it is no plausible length, index or truth value.
const PATTERN: u8 = 0xa5;

#[derive(Clone, Debug, PartialEq)]
pub struct Memory {
    /// The slots, then the plain states, then the constants. Each starts on a word.
    pub(super) bytes: Vec<u8>,
    slots: Vec<Range<usize>>,
    pub(super) states: Vec<Storage>,
    constants: Range<usize>,
    pub losses: Vec<LossCount>,
    /// The status of the latest `stop`.
    pub stop: Option<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Storage {
    Plain(Range<usize>),
    Collection(Collection),
}

impl Memory {
    pub fn new(module: &Module) -> Memory {
        let mut bytes = Vec::new();
        let mut allocate = |initial: &[u8], size: usize| {
            let start = bytes.len();
            bytes.extend_from_slice(initial);
            bytes.resize(start + size.next_multiple_of(WORD as usize), 0);
            start..start + size
        };
        let slots = module.slots.iter().map(|&size| allocate(&[], size as usize)).collect();
        let states = (module.interface.states.iter().zip(&module.initial))
            .map(|(state, initial)| match (&state.keys, &state.content) {
                (None, Content::Value(layout)) => Storage::Plain(allocate(initial, layout.size() as usize)),
                _ => Storage::Collection(Collection::new(state)),
            })
            .collect();
        let constants = allocate(&module.constants, module.constants.len());
        let losses = vec![LossCount::default(); module.interface.losses.len()];
        Memory { bytes, slots, states, constants, losses, stop: None }
    }

    /// The keys and values of a map, in the order of the keys' bytes. Any other state is one value with an empty
    /// key, except that a summary is absent until it is written.
    pub fn entries(&self, state: StateId) -> Vec<(&[u8], &[u8])> {
        match &self.states[state.index()] {
            Storage::Plain(range) => vec![(&[], &self.bytes[range.clone()])],
            Storage::Collection(collection) => {
                collection.entries.iter().map(|(key, value)| (&key[..], &value[..])).collect()
            }
        }
    }

    pub(super) fn range(&self, space: Space) -> Range<usize> {
        match space {
            Space::Slot(slot) => self.slots[slot.index()].clone(),
            Space::Constants => self.constants.clone(),
            Space::State(state) => match &self.states[state.index()] {
                Storage::Plain(range) => range.clone(),
                Storage::Collection(_) => unreachable!("the verifier lets places name only plain states"),
            },
        }
    }

    pub(super) fn spoil_slots(&mut self) {
        self.slots_mut().fill(PATTERN);
    }

    pub(super) fn slots_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.slots.last().map_or(0, |slot| slot.end)]
    }

    pub fn constants_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.constants.clone()]
    }

    /// Puts an entry in a map, as the loader does. Zeros fill up the value.
    pub fn insert(&mut self, state: StateId, key: &[u8], start: &[u8]) {
        if let Storage::Collection(collection) = &mut self.states[state.index()] {
            let mut value = collection.zero();
            value.iter_mut().zip(start).for_each(|(to, from)| *to = *from);
            collection.entries.insert(key.to_vec(), value);
        }
    }

    /// Details that are not given keep their earlier values.
    pub(super) fn count_loss(&mut self, site: LossId, details: impl IntoIterator<Item = i64>) {
        let loss = &mut self.losses[site.index()];
        loss.count += 1;
        loss.details.iter_mut().zip(details).for_each(|(kept, detail)| *kept = detail);
    }
}

impl Machine for Memory {
    fn read_state(&mut self, state: StateId, reading: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        for (key, value) in self.entries(state) {
            if !matches!(reading, Reading::Key(wanted) if wanted != key) {
                take(key, value);
            }
        }
        if reading == Reading::Drain {
            match &mut self.states[state.index()] {
                Storage::Plain(range) => self.bytes[range.clone()].fill(0),
                Storage::Collection(collection) => collection.entries.clear(),
            }
        }
        Ok(())
    }

    fn read_losses(&mut self) -> io::Result<Vec<LossCount>> {
        Ok(self.losses.clone())
    }
}

// Words go byte by byte, since without optimisation that is several times faster than taking a slice.

pub(super) fn word(bytes: &[u8], at: usize) -> i64 {
    let [a, b, c, d] = [bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]];
    i64::from_le_bytes([a, b, c, d, bytes[at + 4], bytes[at + 5], bytes[at + 6], bytes[at + 7]])
}

pub(super) fn set_word(bytes: &mut [u8], at: usize, word: i64) {
    let [a, b, c, d, e, f, g, h] = word.to_le_bytes();
    [bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]] = [a, b, c, d];
    [bytes[at + 4], bytes[at + 5], bytes[at + 6], bytes[at + 7]] = [e, f, g, h];
}

/// See [`Operation::Replace`](crate::ir::Operation::Replace).
pub(super) fn replace(bytes: &mut [u8], at: usize, expected: i64, value: i64) -> Result<i64, &'static str> {
    let difference = word(bytes, at) ^ expected;
    update(bytes, at, Arithmetic::Xor, if difference == 0 { expected ^ value } else { 0 })
        .map(|()| difference)
}

/// Changes a word as an atomic instruction would, which the kernel allows only on a whole word.
pub(super) fn update(
    bytes: &mut [u8],
    at: usize,
    arithmetic: Arithmetic,
    value: i64,
) -> Result<(), &'static str> {
    if !at.is_multiple_of(WORD as usize) {
        return Err("the word is not aligned");
    }
    set_word(bytes, at, arithmetic.apply(word(bytes, at), value));
    Ok(())
}
