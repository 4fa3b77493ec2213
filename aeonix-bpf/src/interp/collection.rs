//! Maps and summaries. A map holds exactly as many keys as it is declared to.

use std::collections::BTreeMap;

use aeonix_format::{Keys, State, StateId, WORD, summary, wraps_of_sum};

use super::effects::{Problem, Values};
use super::memory::{self, Memory, Storage};
use crate::ir::{Bounded, CollectionOperation, Place, Space};

#[derive(Clone, Debug, PartialEq)]
pub struct Collection {
    /// A state without keys has at most one entry, whose key is empty.
    pub entries: BTreeMap<Vec<u8>, Vec<u8>>,
    capacity: usize,
    keys: Option<Keys>,
    key_size: usize,
    value_size: usize,
    is_per_thread: bool,
}

impl Collection {
    pub fn new(state: &State) -> Collection {
        let (capacity, key_size) =
            state.keys.as_ref().map_or((1, 0), |keys| (keys.capacity, keys.stored_size()));
        let [capacity, key_size, value_size] =
            [capacity, key_size, state.content.size()].map(|size| size as usize);
        let is_per_thread = state.keys.as_ref().is_some_and(|keys| keys.per_thread.is_some());
        Collection {
            entries: BTreeMap::new(),
            capacity,
            keys: state.keys.clone(),
            key_size,
            value_size,
            is_per_thread,
        }
    }

    /// Writes as many keys as there is room for, as programs have them.
    fn list_keys(&self, list: &mut [u8]) {
        for (to, key) in list.chunks_mut(self.key_size.max(1)).zip(self.entries.keys()) {
            let stored = self.keys.as_ref().map_or(key.into(), |keys| keys.to_stored(key));
            to[..stored.len()].copy_from_slice(&stored);
        }
    }

    pub fn zero(&self) -> Vec<u8> {
        vec![0; self.value_size]
    }

    /// The key's value, added as zeros if need be, unless there is no room for it.
    fn value_mut(&mut self, key: &[u8]) -> Option<&mut [u8]> {
        if self.entries.len() < self.capacity && !self.entries.contains_key(key) {
            self.entries.insert(key.to_vec(), self.zero());
        }
        self.entries.get_mut(key).map(Vec::as_mut_slice)
    }
}

impl Memory {
    /// Removes a thread's entries from the `#per_thread` maps.
    pub fn end_thread(&mut self, id: i64) {
        for storage in &mut self.states {
            if let Storage::Collection(Collection { entries, is_per_thread: true, .. }) = storage {
                entries.remove(id.to_le_bytes().as_slice());
            }
        }
    }
}

/// Gives the operation's result, or 0 if it has none.
pub fn perform(
    state: StateId,
    key: Option<Place>,
    operation: &CollectionOperation,
    values: Values,
    memory: &mut Memory,
) -> Result<i64, Problem> {
    if let CollectionOperation::KeysToPool { pool, limit } = *operation {
        return Ok(keys_to_pool(state, pool, limit as usize, memory));
    }
    // The verifier has seen that a key stays inside its space.
    let key = key.map(|key| values.place(key, 0, memory)).transpose()?;
    let other = match *operation {
        CollectionOperation::Read { to: place, size, .. }
        | CollectionOperation::Write { from: place, size, .. } => {
            values.place(place, size as usize, memory)?
        }
        CollectionOperation::Keys { to, .. } => memory.range(Space::Slot(to)).start,
        _ => 0,
    };
    let (Storage::Collection(collection), bytes) = (&mut memory.states[state.index()], &mut memory.bytes)
    else {
        unreachable!("the verifier allows no collection operation on a plain state");
    };
    let key = key.map(|start| &bytes[start..start + collection.key_size]);
    let key = match (key, &collection.keys) {
        (Some(key), Some(keys)) => keys.to_whole(key),
        (key, _) => key.unwrap_or_default().into(),
    };
    let (loss, outcome) = match *operation {
        CollectionOperation::Read { at, size, .. } => {
            let (at, value) = (values.offset(at)?, collection.entries.get(&*key));
            let to = &mut bytes[other..][..size as usize];
            match value {
                Some(value) => to.copy_from_slice(&value[at..][..size as usize]),
                None => to.fill(0),
            }
            return Ok(value.is_some().into());
        }
        CollectionOperation::TakeWord => {
            let word = collection.entries.get_mut(&*key).and_then(|value| value.first_chunk_mut());
            return Ok(word.map_or(0, |word| i64::from_le_bytes(std::mem::take(word))));
        }
        CollectionOperation::Remove => return Ok(collection.entries.remove(&*key).is_some().into()),
        CollectionOperation::Length => return Ok(collection.entries.len() as i64),
        CollectionOperation::Clear => {
            collection.entries.clear();
            return Ok(0);
        }
        CollectionOperation::Keys { limit, .. } => {
            collection.list_keys(&mut bytes[other..][..limit as usize * collection.key_size]);
            return Ok(collection.entries.len() as i64);
        }
        CollectionOperation::KeysToPool { .. } => unreachable!("it works on two states, and has been done"),
        CollectionOperation::Write { at, size, loss, .. } => {
            let (at, from) = (values.offset(at)?, &bytes[other..][..size as usize]);
            (loss, collection.value_mut(&key).map(|stored| stored[at..][..from.len()].copy_from_slice(from)))
        }
        CollectionOperation::Update { at, change, value, loss } => {
            let at = values.offset(at)?;
            let update = |stored| memory::update(stored, at, change.arithmetic(), values.operand(value));
            (loss, collection.value_mut(&key).map(update).transpose()?)
        }
        CollectionOperation::Replace { at, expected, value, loss } => {
            let (at, expected, value) = (values.offset(at)?, values.operand(expected), values.operand(value));
            match collection.value_mut(&key) {
                Some(stored) => return Ok(memory::replace(stored, at, expected, value)?),
                None => (loss, None),
            }
        }
        CollectionOperation::Record { at, value, bucket, loss } => {
            let last = ((collection.value_size as u32 - at - summary::BUCKETS) / WORD).saturating_sub(1);
            let bucket =
                bucket.map(|operand| values.bounded(Bounded { operand, maximum: last })).transpose()?;
            (
                loss,
                collection
                    .value_mut(&key)
                    .map(|stored| record(&mut stored[at as usize..], values.operand(value), bucket)),
            )
        }
    };
    if outcome.is_none() {
        memory.count_loss(loss, []);
    }
    Ok(0)
}

fn keys_to_pool(state: StateId, pool: StateId, limit: usize, memory: &mut Memory) -> i64 {
    let Ok([Storage::Collection(map), Storage::Collection(pool)]) =
        memory.states.get_disjoint_mut([state.index(), pool.index()])
    else {
        return -1;
    };
    let is_free = |entry: Option<&Vec<u8>>| entry.is_none_or(|entry| memory::word(entry, 0) == 0);
    let free = (0_i64..).find(|index| is_free(pool.entries.get(index.to_le_bytes().as_slice())));
    let Some((index, entry)) = free.and_then(|index| Some((index, pool.value_mut(&index.to_le_bytes())?)))
    else {
        return -1;
    };
    memory::set_word(entry, 0, 1);
    let (list, count) = entry[WORD as usize..].split_at_mut(limit * map.key_size);
    map.list_keys(list);
    memory::set_word(count, 0, map.entries.len() as i64);
    index
}

fn record(stored: &mut [u8], value: i64, bucket: Option<usize>) {
    let wraps = wraps_of_sum(memory::word(stored, summary::SUM as usize), value);
    let mut change = |at: usize, change: &dyn Fn(i64) -> i64| {
        memory::set_word(stored, at, change(memory::word(stored, at)))
    };
    let greater = |mask: i64| move |old: i64| (old as u64).max((value ^ mask) as u64) as i64;
    change(summary::COUNT as usize, &|count| count + 1);
    change(summary::SUM as usize, &|sum| sum.wrapping_add(value));
    change(summary::WRAPS as usize, &|old| old + wraps);
    change(summary::MINIMUM as usize, &greater(summary::MINIMUM_MASK));
    change(summary::MAXIMUM as usize, &greater(summary::MAXIMUM_MASK));
    if let Some(bucket) = bucket {
        change(summary::BUCKETS as usize + bucket * WORD as usize, &|count| count + 1);
    }
}
