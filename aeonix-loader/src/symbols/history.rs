//! The modules and the generated code that the kernel has now, and those that it has had.
//!
//! New code takes the place of old, and an address does not say when it was taken. So what has gone is remembered
//! for as long as one of its addresses may still be printed.

use std::collections::VecDeque;
use std::time::Instant;

use rustc_hash::FxHashSet;

use super::kallsyms::Table;

/// The most that is remembered of what has gone.
pub const MOST_RETIRED: usize = 4096;
const PAGE: u64 = 4096;

#[derive(Debug, PartialEq, Eq)]
pub struct Code {
    /// `None` for generated code.
    pub module: Option<String>,
    pub table: Table,
}

#[derive(Debug, Default)]
pub struct History {
    live: Vec<Code>,
    /// Each with a time by which it had gone, the oldest first.
    retired: VecDeque<(Instant, Code)>,
    /// The pages of what has had to make room, and when the last of that had gone.
    forgotten: (FxHashSet<u64>, Option<Instant>),
    /// Once a module has been loaded: the pages of all that has come since. The kernel frees a module's start-up code
    /// without a word of where it was, and any of these may have taken its place.
    after_start_up: Option<FxHashSet<u64>>,
    /// Grows whenever an address may have got another meaning.
    pub revision: u64,
}

impl History {
    pub fn add(&mut self, code: Code) {
        self.revision += 1;
        self.after_start_up.iter_mut().for_each(|pages| pages.extend(code.pages()));
        self.live.push(code);
    }

    pub fn note_start_up_code(&mut self) {
        self.after_start_up.get_or_insert_default();
    }

    pub fn may_be_start_up_code(&self, address: u64) -> bool {
        self.after_start_up.as_ref().is_some_and(|pages| pages.contains(&(address / PAGE)))
    }

    /// Takes in a record of generated code. It has the true size, which a list of symbols lacks.
    pub fn replace(&mut self, is_there: impl Fn(&Code) -> bool, table: Table, has_gone: bool) {
        self.live.retain(|code| !is_there(code));
        self.add(Code { module: None, table });
        if has_gone {
            self.retire(is_there);
        }
    }

    pub fn retire(&mut self, has_gone: impl Fn(&Code) -> bool) {
        let now = Instant::now();
        for code in self.live.extract_if(.., |code| has_gone(code)) {
            self.revision += 1;
            self.retired.retain(|(_, earlier)| *earlier != code);
            self.retired.push_back((now, code));
        }
        for (time, code) in self.retired.drain(..self.retired.len().saturating_sub(MOST_RETIRED)) {
            self.forgotten.0.extend(code.pages());
            self.forgotten.1 = Some(time);
        }
    }

    /// Drops what had gone by a time before which no address is left to print.
    pub fn drop_before(&mut self, horizon: Instant) {
        let count = self.retired.partition_point(|&(time, _)| time < horizon);
        self.retired.drain(..count);
        self.revision += count as u64;
        if self.forgotten.1.is_some_and(|time| time < horizon) {
            self.forgotten = Default::default();
            self.revision += 1;
        }
    }

    /// How far an address is into a function that is there now.
    pub fn distance_in_live(&self, address: u64) -> Option<u64> {
        self.live.iter().filter_map(|code| Some(address - code.find(address)?.0)).min()
    }

    /// The names that an address may stand for, the latest first, and whether each is that of generated code.
    pub fn names(&self, address: u64) -> Vec<(&str, bool)> {
        if self.forgotten.0.contains(&(address / PAGE)) {
            return Vec::new();
        }
        // Sizes may be guesses, but of two that are there at once, the one that starts later is right.
        let live = self.live.iter().filter_map(|code| code.find(address)).max_by_key(|&(start, ..)| start);
        let retired = self.retired.iter().rev().filter_map(|(_, code)| code.find(address));
        let mut seen = FxHashSet::default();
        let names = live.into_iter().chain(retired).map(|(_, name, is_generated)| (name, is_generated));
        names.filter(|(name, _)| seen.insert(*name)).collect()
    }
}

impl Code {
    fn pages(&self) -> impl Iterator<Item = u64> {
        self.table.ranges().flat_map(|each| each.start / PAGE..each.end.div_ceil(PAGE))
    }

    fn find(&self, address: u64) -> Option<(u64, &str, bool)> {
        self.table.find(address).map(|(start, name)| (start, name, self.module.is_none()))
    }
}
