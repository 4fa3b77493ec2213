//! What hooks in user code have missed, or may have, as the loader's threads find it out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::lock;

/// Those of one sort share a report. The number 0 is that of hits that the kernel skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    /// A process of the scope was without breakpoints.
    Scope = 1,
    Replaced,
    /// A new file could not be traced at all.
    Untraceable,
    Strayed,
    Evicted,
}

/// One report.
#[derive(Debug)]
pub struct Missed {
    /// The position of an entry.
    pub entry: usize,
    pub sort: Gap,
    pub count: u64,
    pub message: String,
}

/// A handle that counts for one entry.
#[derive(Clone, Debug, Default)]
pub struct Gaps {
    entry: usize,
    pending: Arc<Mutex<BTreeMap<(usize, Gap), Missed>>>,
}

impl Gaps {
    pub fn for_entry(&self, entry: usize) -> Gaps {
        Gaps { entry, pending: self.pending.clone() }
    }

    pub fn add(&self, sort: Gap, count: u64, message: String) {
        let mut pending = lock(&self.pending);
        let count = count + pending.get(&(self.entry, sort)).map_or(0, |known| known.count);
        pending.insert((self.entry, sort), Missed { entry: self.entry, sort, count, message });
    }

    /// Those of all entries.
    pub fn take(&self) -> Vec<Missed> {
        std::mem::take(&mut *lock(&self.pending)).into_values().collect()
    }
}
