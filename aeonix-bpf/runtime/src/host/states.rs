//! Reads states for printing and for loops.

use aeonix_format::{Layout, State, StateId, WORD};

use super::{Machine, Result, RuntimeError};
use crate::{Snapshot, Value};

/// Which entries of a state to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading<'a> {
    /// All.
    All,
    /// All, leaving the state empty, in one step that loses and repeats no update.
    Drain,
    /// The one with this key, in the state's own layout.
    Key(&'a [u8]),
}

/// The entries in the order of their keys.
pub(super) fn read<'a>(
    id: StateId,
    state: &'a State,
    reading: Reading<'_>,
    machine: &mut dyn Machine,
) -> Result<Snapshot<'a>> {
    let mut snapshot = Snapshot::new(state);
    snapshot.is_drained = reading == Reading::Drain;
    machine
        .read_state(id, reading, &mut |key, value| snapshot.add(key, value))
        .map_err(RuntimeError::Machine)?;
    if state.keys.is_none() && snapshot.entries().len() == 0 {
        snapshot.add(&[], &[]);
    }
    snapshot.sort_by_key();
    Ok(snapshot)
}

/// Answers [`HostCall::Total`](aeonix_format::HostCall::Total).
pub(super) fn total(id: StateId, state: &State, buffer: &mut [u8], machine: &mut dyn Machine) -> Result {
    let mismatch = || RuntimeError::Mismatch("a host call's buffer");
    // Writing the key afresh clears what lies past the end of its texts.
    let key = state.keys.as_ref().map(|keys| Value::read(&keys.layout, buffer)?.to_bytes(&keys.layout));
    let key = key.map(|key| key.ok_or_else(mismatch)).transpose()?;
    let snapshot = read(id, state, key.as_deref().map_or(Reading::All, Reading::Key), machine)?;
    let answer = buffer.get_mut(..(WORD + state.content.size()) as usize).ok_or_else(mismatch)?;
    answer.fill(0);
    if let Some(value) = snapshot.value_bytes() {
        answer[0] = 1;
        answer[WORD as usize..].copy_from_slice(value);
    }
    Ok(())
}

/// The entry for a key that has the given layout. An absent key reads as zero.
pub(super) fn read_key<'a>(
    id: StateId,
    state: &'a State,
    (key, layout): (Value<'_>, &'a Layout),
    machine: &mut dyn Machine,
) -> Result<Snapshot<'a>> {
    let shown = key.to_bytes(layout).ok_or(RuntimeError::Mismatch("a key"))?;
    let mut snapshot = Snapshot::of_one_key(state, layout);
    // Text that is too long for the state's keys is in none of them.
    if let Some(stored) = state.keys.as_ref().and_then(|keys| key.to_bytes(&keys.layout)) {
        let mut add = |_: &[u8], value: &[u8]| snapshot.add(&shown, value);
        machine.read_state(id, Reading::Key(&stored), &mut add).map_err(RuntimeError::Machine)?;
    }
    if snapshot.entries().len() == 0 {
        snapshot.add(&shown, &[]);
    }
    snapshot.sort_by_key();
    Ok(snapshot)
}
