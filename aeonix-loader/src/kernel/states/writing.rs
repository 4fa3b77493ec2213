//! Writes state while hooks run. Each of their updates counts as made either before the write or after it.

use std::io;
use std::sync::PoisonError;

use aeonix_format::{Location, StateId, TierKind, WORD, word_at};
use rustc_hash::FxHashMap;

use super::{Backing, Kept, Side, States, Tier, add_up};

/// The values that were written to a per-CPU array, by index.
///
/// Hooks add to such an array without atomics, so one of them could undo a write to it. Only the loader ever
/// reads it, though, and can count from the moment of the write instead.
#[derive(Debug, Default)]
pub struct Overrides(FxHashMap<Vec<u8>, Override>);

#[derive(Debug)]
struct Override {
    /// The total in the kernel at the time.
    replaced: Vec<u8>,
    /// `None` if the key was removed.
    value: Option<Vec<u8>>,
}

impl Overrides {
    pub fn has(&self, index: &[u8]) -> bool {
        self.0.contains_key(index)
    }

    /// Turns the kernel's total into the state's value, and tells whether the key is there.
    pub fn apply(&self, index: &[u8], total: &mut [u8]) -> bool {
        let Some(Override { replaced, value }) = self.0.get(index) else { return true };
        let is_there = value.is_some() || total != replaced;
        let mut written = value.iter().flat_map(|value| value.as_chunks().0);
        for (total, replaced) in total.as_chunks_mut().0.iter_mut().zip(replaced.as_chunks().0) {
            let since = u64::from_le_bytes(*total).wrapping_sub(u64::from_le_bytes(*replaced));
            *total =
                since.wrapping_add(written.next().map_or(0, |word| u64::from_le_bytes(*word))).to_le_bytes();
        }
        is_there
    }
}

impl States {
    /// The value is as its own maps have it.
    pub(super) fn write_stored(
        &self,
        state: StateId,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> io::Result<bool> {
        let kept = &self.states[state.index()];
        let mut current = kept.current.write().unwrap_or_else(PoisonError::into_inner);
        current.written = value.filter(|_| key.is_none()).map(Vec::from);
        let side = match &kept.backing {
            Backing::Data { offset } => {
                return self.data.write(*offset, value.unwrap_or_default()).map(|()| true);
            }
            Backing::Maps { sides, .. } => &sides[current.side],
        };
        if let Some(Tier { kind: TierKind::Array, map: array, .. }) = side.tiers.first()
            && let [index @ .., 0, 0, 0, 0] = key.unwrap_or(&[0; 8])
            && let Some(element) = array.get(index)?
        {
            let (overrides, mut total) = (&mut current.overrides, Vec::new());
            let replaced = add_up(&kept.state.content, &element, &mut total).to_vec();
            let is_used = overrides.has(index) || element.iter().any(|&byte| byte != 0);
            let was_there = is_used && overrides.apply(index, &mut total);
            overrides.0.insert(index.into(), Override { replaced, value: value.map(Vec::from) });
            return Ok(was_there);
        }
        self.write_hashed(kept, side, &kept.stored(key.unwrap_or_default()), value)
    }

    /// Follows an entry that may have stored first values. What was written before the start takes their place.
    pub fn restore_written(&self, entry: Location) -> io::Result<()> {
        for &(state, _) in self.first_values.iter().filter(|(_, location)| *location == entry) {
            let written =
                |kept: &Kept| kept.current.read().unwrap_or_else(PoisonError::into_inner).written.clone();
            if let Some(value) = self.states.get(state.index()).and_then(written) {
                self.write(state, None, Some(&value))?;
            }
        }
        Ok(())
    }

    fn write_hashed(&self, kept: &Kept, side: &Side, key: &[u8], value: Option<&[u8]>) -> io::Result<bool> {
        let maps = || side.tiers_for(key).filter(|tier| tier.kind == TierKind::Hash).map(|tier| &tier.map);
        let count = |change| side.length.map_or(Ok(()), |length| self.data.add(length, change));
        let mut was_there = false;
        // A shared map replaces a value in one step. Where a value has parts, all of them have to go first.
        if value.is_none() || maps().count() > 1 || maps().any(|map| map.is_per_cpu()) {
            for map in maps() {
                if map.remove(key)? {
                    was_there = true;
                    count(-1)?;
                }
            }
        }
        let Some(value) = value else { return Ok(was_there) };
        if was_there {
            // The new element may get the memory of the old, which a hook may still be adding to.
            self.wait_for_hooks()?;
        }
        // The map of each size class has room for all keys.
        if let Some((keys, length)) =
            kept.state.keys.as_ref().filter(|keys| !keys.size_classes.is_empty()).zip(side.length)
            && word_at(&self.data.read(length, WORD, false)?, 0)
                .is_some_and(|count| count as i64 >= keys.capacity.into())
            && maps().all(|map| matches!(map.get(key), Ok(None)))
        {
            return Err(io::Error::from_raw_os_error(libc::E2BIG));
        }
        for map in maps() {
            match map.insert(key, value) {
                Err(error) if error.raw_os_error() == Some(libc::E2BIG) => {}
                Ok(true) => return count(1).map(|()| was_there),
                replaced => return replaced.map(|_| true),
            }
        }
        Err(io::Error::from_raw_os_error(libc::E2BIG))
    }
}
