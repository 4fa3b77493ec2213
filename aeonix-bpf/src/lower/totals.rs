//! Reads of the states that probes only add to.
//!
//! Such a state is kept per CPU, which a read in the kernel would rule out. So a unit that can wait asks the
//! loader for the total instead.

use std::collections::BTreeSet;

use aeonix_format::{HostCall, StateId, WORD};

use super::builder::Lowerer;
use super::shape::{Room, Shape};
use crate::hir::Content;
use crate::hir::types::Type;
use crate::ir::{Function, Offset, Operand, Place, Space};

/// Each read copies the whole value, so a larger one is better off shared.
const LARGEST_TOTAL: u32 = 16 << 10;

/// `probes` are all the functions that probes run.
pub fn states_only_added_to(probes: &[Function]) -> BTreeSet<StateId> {
    let (mut added_to, mut others) = (BTreeSet::new(), BTreeSet::new());
    for operation in probes.iter().flat_map(Function::instructions).map(|each| &each.operation) {
        let states = if operation.only_adds() { &mut added_to } else { &mut others };
        states.extend(operation.states());
    }
    &added_to - &others
}

impl Lowerer<'_, '_> {
    fn total_size(&mut self, state: StateId) -> Option<u32> {
        // This comes first, since lowering's own hidden states are not among the program's.
        if self.is_probe || !self.context.only_added_to.contains(&state) {
            return None;
        }
        let size = match self.context.program.states[state.index()].content {
            Content::Value(_) => self.content_shape(state, None).size(),
            Content::Stats => aeonix_format::Content::Stats.size(),
            Content::Histogram(buckets) => aeonix_format::Content::Histogram(buckets).size(),
        };
        (size <= LARGEST_TOTAL).then_some(size)
    }

    /// Gives whether the key is present and where that part of its value is, unless the kernel is to read it.
    pub fn read_total(&mut self, state: StateId, key: Option<Place>, at: Offset) -> Option<(Operand, Place)> {
        let words = Type::Array(Type::INT.into(), self.total_size(state)? / WORD);
        let answer = Type::Tuple([Type::Bool, words].into());
        let key = key.map(|place| {
            let shape = self.key_shape(state, None);
            (self.view_key(state, place, &shape), &self.keys(state).ty)
        });
        let (_, buffer) =
            self.request(HostCall::Total(state), key.as_slice(), (&Shape::of(&answer, Room::EMPTY), &answer));
        Some((self.load(buffer.into()), Place { space: Space::Slot(buffer), offset: at.plus(WORD) }))
    }

    /// The number of a map's keys, unless the kernel is to count them.
    pub fn count_keys(&mut self, state: StateId) -> Option<Operand> {
        self.total_size(state)?;
        Some(self.list_keys(state, None).1)
    }
}
