//! Reaches a trace's state from outside its thread.

use std::sync::Arc;

use aeonix_format::{Content, Layout, State, StateId};
use aeonix_runtime::{LossTotal, Observer, Reading, Snapshot};

use super::Trace;
use crate::error::{Doing, Error, Result};
use crate::kernel::Store;
use crate::{Misfit, Value};

/// Reads and writes a [`Trace`]'s state from any thread, before, while and after it runs.
///
/// A state has the name that output gives it, and need not be exposed. The handle keeps the state's memory alive,
/// but no hook. It never waits for the trace's sink or its host calls, so those may use it.
///
/// A write loses no update that a hook makes after it. A plain state of more than one word is read and written a
/// word at a time, so a hook may see a mix of two values. The value of a map's key is replaced in one step.
#[derive(Clone, Debug)]
pub struct Handle {
    observer: Arc<Observer>,
    store: Store,
}

impl Trace {
    /// A handle on the trace's state.
    pub fn handle(&mut self) -> Result<Handle> {
        self.memory.store.states.allow_changes(&mut self.instance)?;
        Ok(Handle { observer: Arc::new(self.runtime.observer()), store: self.memory.store.clone() })
    }
}

impl Handle {
    /// All that a state holds. For a map that is a [`Value::Map`], in the order of the keys.
    pub fn get(&self, name: &str) -> Result<Value> {
        Ok((&self.snapshot(self.find(name)?.0)?).into())
    }

    /// What a map holds under one key.
    pub fn get_entry(&self, name: &str, key: impl Into<Value>) -> Result<Option<Value>> {
        let (id, state) = self.find(name)?;
        let Some(key) = encode_known_key(state, &key.into())? else { return Ok(None) };
        let snapshot = self.observer.read(id, Reading::Key(&key), &mut &self.store)?;
        Ok(snapshot.entries().next().map(|(_, held)| held.into()))
    }

    /// Replaces the value of a state that is no map. Before the trace starts, that is its first value.
    pub fn set(&self, name: &str, value: impl Into<Value>) -> Result {
        let (id, state) = self.find(name)?;
        if state.keys.is_some() {
            return Err(refuse(state, "is a map, so it is written one key at a time"));
        }
        let value = encode_value(state, &value.into())?;
        self.write(id, None, Some(&value)).map(drop)
    }

    /// Adds a key to a map, or replaces its value.
    pub fn set_entry(&self, name: &str, key: impl Into<Value>, value: impl Into<Value>) -> Result {
        let (id, state) = self.find(name)?;
        let key = encode_key(state, &key.into())?;
        let value = encode_value(state, &value.into())?;
        self.write(id, Some(&key), Some(&value)).map(drop)
    }

    /// Removes a key from a map, and tells whether it was there.
    pub fn remove_entry(&self, name: &str, key: impl Into<Value>) -> Result<bool> {
        let (id, state) = self.find(name)?;
        writable(state)?;
        encode_known_key(state, &key.into())?.map_or(Ok(false), |key| self.write(id, Some(&key), None))
    }

    /// What has been lost since the start, for each line and kind at which the program can lose something.
    ///
    /// The kernel's counters are read now. Hits that the kernel skipped are added by the trace, once a second.
    pub fn losses(&self) -> Result<Vec<LossTotal>> {
        Ok(self.observer.losses(&mut &self.store)?)
    }

    /// By [`StateId`].
    #[doc(hidden)]
    pub fn declarations(&self) -> &[State] {
        self.observer.states()
    }

    /// A copy in the order of the keys, which lies wholly before or after any `drain`.
    #[doc(hidden)]
    pub fn snapshot(&self, state: StateId) -> Result<Snapshot<'_>> {
        Ok(self.observer.read(state, Reading::All, &mut &self.store)?)
    }

    fn find(&self, name: &str) -> Result<(StateId, &State)> {
        let states = self.observer.states();
        let named = states.iter().enumerate().filter(|(_, state)| state.name == name);
        let Some((position, state)) = named.min_by_key(|(_, state)| state.is_internal) else {
            let known = states.iter().filter(|state| !state.is_internal).map(|state| state.name.clone());
            return Err(Error::UnknownState { name: name.into(), known: known.collect() });
        };
        let id = StateId(position as u32);
        if !self.store.states.is_reachable(id) {
            return Err(refuse(state, "lies with each thread, where only hooks reach it; `expose` it"));
        }
        Ok((id, state))
    }

    fn write(&self, id: StateId, key: Option<&[u8]>, value: Option<&[u8]>) -> Result<bool> {
        let name = &self.observer.states()[id.index()].name;
        match self.store.states.write(id, key, value) {
            Err(error) if error.raw_os_error() == Some(libc::E2BIG) => {
                Err(Error::MapFull { name: name.clone() })
            }
            written => written.doing(&format!("write the state `{name}`")),
        }
    }
}

fn key_layout(state: &State) -> Result<&Layout> {
    state.keys.as_ref().map(|keys| &keys.layout).ok_or_else(|| refuse(state, "is no map, so it has no keys"))
}

/// The layout of the state's values.
fn writable(state: &State) -> Result<&Layout> {
    match &state.content {
        _ if state.is_internal => {
            Err(refuse(state, "is a `reg` or the compiler's own, so it can only be read"))
        }
        Content::Value(layout) => Ok(layout),
        Content::Stats | Content::Histogram(_) => {
            Err(refuse(state, "holds a `stats` or a `hist`, which can only be read"))
        }
    }
}

/// `None` for text that is too long to be in any of the map's keys.
fn encode_known_key(state: &State, key: &Value) -> Result<Option<Vec<u8>>> {
    match encode_key(state, key) {
        Err(Error::Type { cause: Misfit::Length { .. }, .. }) => Ok(None),
        encoded => encoded.map(Some),
    }
}

fn encode_key(state: &State, key: &Value) -> Result<Vec<u8>> {
    key.encode_key(key_layout(state)?).map_err(|cause| misfit(state, "key", cause))
}

fn encode_value(state: &State, value: &Value) -> Result<Vec<u8>> {
    value.encode(writable(state)?).map_err(|cause| misfit(state, "value", cause))
}

fn misfit(state: &State, role: &'static str, cause: Misfit) -> Error {
    Error::Type { name: state.name.clone(), role, cause }
}

fn refuse(state: &State, reason: &'static str) -> Error {
    Error::Access { name: state.name.clone(), reason }
}
