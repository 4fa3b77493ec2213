//! Removes the entry records of calls that will never return, so that they cannot fill their map.
//!
//! An exception or a `longjmp` leaves a record behind, and so does a process that ends. The next call at the same
//! place on the stack replaces it, so it takes many processes, or a restless stack, to make many.

use std::collections::{HashMap, HashSet};
use std::io;

use aeonix_format::{breakpoint, word_at};
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use super::gaps::Gap;
use super::hook::Hook;
use crate::sys::map::Map;

/// The kernel's highest process id. A larger word in its place is a task's address.
const MOST_PROCESSES: u64 = 1 << 22;

/// A key's words, and the time with which each value starts.
type Item = ([u64; 3], u64);

#[derive(Debug, Default)]
pub struct Records {
    /// The jumps that were under way at the last sweep.
    lingering: HashSet<Item>,
    /// The functions that do not see a return without its record, by number.
    pub with_shared_returns: HashSet<u64>,
}

impl Hook {
    pub(super) fn sweep(&mut self, is_last: bool) -> io::Result<()> {
        let mut lives = HashMap::new();
        let mut is_alive =
            |([process, ..], _): &Item| *lives.entry(*process).or_insert_with(|| may_be_alive(*process));
        let (Some(jumps), Some(calls)) = (&self.maps.jumps, &self.maps.calls) else { return Ok(()) };

        let (under_way, strayed): (Vec<_>, Vec<_>) = read(jumps)?
            .into_iter()
            .partition(|jump| is_alive(jump) && !(is_last && self.records.lingering.contains(jump)));
        self.records.lingering = under_way.into_iter().collect();
        if !strayed.is_empty() {
            self.gaps.add(Gap::Strayed, strayed.len() as u64, breakpoint::STRAYED.into());
            remove(jumps, &strayed)?;
        }
        if is_last {
            return Ok(());
        }

        let (mut live, dead): (Vec<_>, Vec<_>) = read(calls)?.into_iter().partition(is_alive);
        remove(calls, &dead)?;
        if live.len() < calls.capacity() / 4 * 3 {
            return Ok(());
        }
        // Nothing tells a record that was left behind from one that waits, but the oldest are the likeliest.
        let excess = live.len() - calls.capacity() / 2;
        let (oldest, ..) = live.select_nth_unstable_by_key(excess, |&(_, time)| time);
        if let Some(cookies) = &self.maps.cookies {
            cookies.put(&breakpoint::EVICTED.to_le_bytes(), &0_u64.to_le_bytes())?;
        }
        if oldest.iter().any(|([.., number], _)| {
            self.records.with_shared_returns.contains(&(number & breakpoint::NUMBER))
        }) {
            let message = "so many calls in user code were unfinished that the oldest were given up";
            self.gaps.add(Gap::Evicted, 1, message.into());
        }
        remove(calls, oldest)
    }
}

fn may_be_alive(process: u64) -> bool {
    let id = (process <= MOST_PROCESSES).then(|| Pid::from_raw(process as i32)).flatten();
    id.is_none_or(|id| test_kill_process(id) != Err(Errno::SRCH))
}

fn read(map: &Map) -> io::Result<Vec<Item>> {
    let mut items = Vec::new();
    map.for_each(false, |key, value| {
        let word = |bytes, offset| word_at(bytes, offset).unwrap_or(0);
        items.push(([word(key, 0), word(key, 8), word(key, 16)], word(value, 0)));
        Ok(())
    })?;
    Ok(items)
}

fn remove(map: &Map, items: &[Item]) -> io::Result<()> {
    items.iter().try_for_each(|(key, _)| map.remove(key.map(u64::to_le_bytes).as_flattened()).map(drop))
}
