//! Reads and writes a map whose long texts go on in an [overflow](Heads), in the order that hooks keep to.

use std::io;

use aeonix_format::{Heads, StateId};
use aeonix_runtime::{Reading, Take};

use super::States;

impl States {
    pub fn read(&self, state: StateId, reading: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        let described = &self.states[state.index()].state;
        let Some(overflow) = described.overflow else { return self.read_stored(state, reading, take) };
        let (heads, mut failure) = (Heads::of(&described.content), Ok(()));
        self.read_stored(state, reading, &mut |key, head| {
            let mut whole = heads.expand(head);
            let long = heads.overflowing(&whole);
            if long.is_empty() {
                return take(key, &whole);
            }
            // Without an overflow, the key is being removed.
            let found = self.read_stored(overflow, Reading::Key(key), &mut |_, texts| {
                long.iter().for_each(|text| whole[text.clone()].copy_from_slice(&texts[text.clone()]));
                take(key, &whole);
            });
            if found.is_err() {
                failure = found;
            }
        })?;
        if reading == Reading::Drain {
            self.read_stored(overflow, reading, &mut |_, _| {})?;
        }
        failure
    }

    /// Sets a state that holds plain values, or one of its keys. Without a value, it removes the key and tells
    /// whether that was there. A full map gives E2BIG.
    pub fn write(&self, state: StateId, key: Option<&[u8]>, value: Option<&[u8]>) -> io::Result<bool> {
        let described = &self.states[state.index()].state;
        let Some(overflow) = described.overflow else { return self.write_stored(state, key, value) };
        let heads = Heads::of(&described.content);
        let is_long = value.is_some_and(|whole| !heads.overflowing(whole).is_empty());
        let had_overflow = (is_long || value.is_none()) && self.write_stored(overflow, key, value)?;
        let written = self.write_stored(state, key, value.map(|whole| heads.cut(whole)).as_deref());
        if is_long && !had_overflow && written.is_err() {
            self.write_stored(overflow, key, None)?;
        }
        written
    }
}
