//! Expands the patterns of a [`Probe::MultiAttach`](aeonix_format::Probe::MultiAttach), and describes its targets to the program.

use std::collections::HashMap;

use aeonix_format::{AttachPolicy, Entry, HookKind, MOST_PATTERNS, StateId, Storage, Targets, WORD};

use super::resolve::Resolver;
use super::{AttachPoint, Target, nothing_traceable};
use crate::error::{Doing, Error, Result};
use crate::kernel::Instance;

/// Up to this many targets get a link each, since a shared link takes a second pass over the object.
pub(super) const FEW_TARGETS: usize = 8;

pub(super) struct Found {
    /// What tells targets apart, whatever pattern found them.
    pub identity: String,
    /// Without its kind.
    pub name: String,
    /// Several kernel functions may have one name.
    pub places: Vec<AttachPoint>,
}

impl Resolver<'_> {
    /// Gives each target that `find` has for some pattern once, with its cookie.
    pub(super) fn gather(
        &mut self,
        entry: &Entry,
        kind: HookKind,
        patterns: &[String],
        instance: &Instance,
        mut find: impl FnMut(&mut Self, &str) -> Result<Vec<Found>>,
    ) -> Result<Vec<Target>> {
        let hook = |pattern: &str| format!("{}:{pattern}", kind.name());
        let mut all = Vec::<(Found, u64, bool)>::new();
        let mut positions = HashMap::new();
        for (bit, pattern) in (MOST_PATTERNS..).map(|position| 1 << position).zip(patterns) {
            let skipped_before = self.skipped.len();
            let found = find(self, pattern)?;
            let is_named = entry.policy == AttachPolicy::Required && !pattern.contains(['*', '|']);
            if let Some(example) =
                self.skipped.get(skipped_before).filter(|_| found.is_empty() && !pattern.contains('|'))
            {
                return Err(nothing_traceable(&hook(pattern), &example.message));
            }
            for found in found {
                let position = *positions.entry(found.identity.clone()).or_insert(all.len());
                if position == all.len() {
                    all.push((found, 0, false));
                }
                all[position].1 |= bit;
                all[position].2 |= is_named;
            }
        }
        if all.is_empty() {
            return Err(nothing_traceable(&hook(&patterns[0]), &"this kernel lacks them, or forbids it"));
        }

        let mut targets = Vec::new();
        for (found, bits, is_required) in all {
            let next = self.numbers.len() as u64;
            let (number, name) = (*self.numbers.entry(found.identity).or_insert(next), hook(&found.name));
            self.describe(entry.targets.names, number, &name_value(&name), instance)?;
            let target = |point| Target { name: name.clone(), point, cookie: bits | number, is_required };
            targets.extend(found.places.into_iter().map(target));
        }
        Ok(targets)
    }

    /// Writes a target's entry into a hidden state, if the program has that state.
    fn describe(&mut self, state: Option<StateId>, number: u64, value: &[u8], instance: &Instance) -> Result {
        let Some(state) = state else { return Ok(()) };
        let Some(Storage::Maps { sides, .. }) = self.manifest.storage.get(state.index()) else {
            return Err(Error::damaged("it has no map for its targets"));
        };
        let map = instance.map(&sides[0].tiers[0].map)?;
        map.put(&number.to_le_bytes(), value).doing("describe a hook's targets; a pattern may match too many")
    }
}

/// A name in the layout [`Targets::NAME`].
pub(super) fn name_value(name: &str) -> Vec<u8> {
    let (room, mark) = (Targets::NAME_CAPACITY as usize, aeonix_format::CUT_MARK);
    let name = if name.len() <= room {
        name.into()
    } else {
        format!("{}{mark}", &name[..name.floor_char_boundary(room - mark.len())])
    };
    let mut value = [&(name.len() as u64).to_le_bytes(), name.as_bytes()].concat();
    value.resize(WORD as usize + room, 0);
    value
}
