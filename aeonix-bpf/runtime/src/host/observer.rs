//! Looks at a running program from any thread, beside its [`Runtime`].

use std::collections::BTreeMap;

use aeonix_format::{Counted, LossKind, LossSite, State, StateId};

use super::losses::Totals;
use super::{Machine, Reading, Result, Runtime, RuntimeError, states};
use crate::Snapshot;
use crate::addresses::Names;

/// What it takes to make sense of a program's memory. It reports nothing, and outlives its runtime.
#[derive(Debug)]
pub struct Observer {
    states: Vec<State>,
    sites: Vec<LossSite>,
    file_names: Vec<String>,
    names: Option<Names>,
    user_space: Totals,
}

/// What has been lost in one way on one line, since the start of the trace.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LossTotal {
    /// What sort of loss.
    pub kind: LossKind,
    /// The source file's name.
    pub file: String,
    /// From 1.
    pub line: u32,
    /// How many. It never decreases.
    pub count: u64,
}

impl Runtime {
    /// An observer that names addresses as this runtime does now.
    pub fn observer(&self) -> Observer {
        Observer {
            states: self.interface.states.clone(),
            sites: self.interface.losses.clone(),
            file_names: self.sources.iter().map(|file| file.name.clone()).collect(),
            names: self.names.clone(),
            user_space: self.ledger.user_space.clone(),
        }
    }
}

impl Observer {
    /// The declarations, by [`StateId`].
    pub fn states(&self) -> &[State] {
        &self.states
    }

    /// Copies a state, in the order of its keys. Keys that print alike are merged, as they are in output.
    pub fn read(&self, id: StateId, reading: Reading<'_>, machine: &mut dyn Machine) -> Result<Snapshot<'_>> {
        let mut snapshot = states::read(id, &self.states[id.index()], reading, machine)?;
        snapshot.name(self.names.as_ref());
        Ok(snapshot)
    }

    /// A total for each line and kind at which the program can lose something, whether it has or not.
    pub fn losses(&self, machine: &mut dyn Machine) -> Result<Vec<LossTotal>> {
        let counts = machine.read_losses().map_err(RuntimeError::Machine)?;
        let in_program = (self.sites.iter().zip(counts))
            .filter(|(site, _)| site.counted == Counted::Losses)
            .map(|(site, counted)| ((site.location, site.kind), counted.count));
        let mut totals = BTreeMap::<_, u64>::new();
        for ((location, kind), count) in in_program.chain(self.user_space.copy()) {
            let file = self.file_names.get(location.file as usize).map_or("?", String::as_str);
            let total = totals.entry((file, location.line, kind)).or_default();
            *total = total.saturating_add(count);
        }
        let totals = totals.into_iter();
        Ok(totals
            .map(|((file, line, kind), count)| LossTotal { kind, file: file.into(), line, count })
            .collect())
    }
}
