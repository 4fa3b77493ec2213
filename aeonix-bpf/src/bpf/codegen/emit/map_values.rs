//! Code that moves values in and out of maps. Of a long text it moves only what is filled.

use std::ops::Range;

use aeonix_format::WORD;
use aeonix_format::isa::{Condition, Helper, R0, R1, R2, R3, R10};

use super::Emitter;
use super::memory::Address;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::storage::Collection;
use crate::ir::{Offset, Place};

/// Cuts a part of a value into runs that are always needed, each with the capacity of the text whose length ends it, or 0.
/// Their offsets count from the part's start.
fn runs(collection: &Collection, at: Offset, size: u32) -> Vec<(Range<u32>, u32)> {
    let (mut runs, mut done) = (Vec::new(), 0);
    for &(start, capacity) in collection.long_texts.iter().filter(|_| at.variable.is_none()) {
        if let Some(start) =
            start.checked_sub(at.fixed).filter(|&start| start > 0 && start + capacity <= size)
        {
            runs.push((done..start, capacity));
            done = start + capacity;
        }
    }
    runs.push((done..size, 0));
    runs
}

fn plus(address: Address, distance: u32) -> Address {
    match address {
        Address::Place(place) => place.plus(distance).into(),
        Address::Found(offset) => Address::Found(offset.plus(distance)),
        Address::Zeros => Address::Zeros,
    }
}

impl Emitter<'_, '_> {
    /// The value's address is in r0. `direction` is given the part of it, and gives the destination and the source.
    pub(super) fn copy_value(
        &mut self,
        collection: &Collection,
        at: Offset,
        size: u32,
        direction: impl FnOnce(Address) -> (Address, Address),
    ) {
        let (runs, (to, from)) = (runs(collection, at, size), direction(Address::Found(at)));
        if runs.len() == 1 {
            return self.copy(to, from, size.into());
        }
        // The length is read from the program's own copy, which no other CPU changes.
        let own = if matches!(to, Address::Found(_)) { from } else { to };
        self.code.store(R10, reserved::SCRATCH, R0);
        for (run, capacity) in runs {
            self.code.load(R0, R10, reserved::SCRATCH);
            self.copy(plus(to, run.start), plus(from, run.start), (run.end - run.start).into());
            if capacity > 0 {
                self.code.load(R0, R10, reserved::SCRATCH);
                self.pointer(R1, plus(to, run.end), capacity, R2);
                self.pointer(R3, plus(from, run.end), capacity, R2);
                let (base, offset) = self.address(plus(own, run.end - WORD), WORD, [R2, R0]);
                self.code.load(R2, base, offset);
                self.code.branch(R2, Condition::Above, capacity as i32, self.impossible);
                self.code.helper(Helper::ProbeReadKernel);
            }
        }
    }

    /// Writes what stands for that part of an absent value.
    pub(super) fn zero_value(&mut self, collection: &Collection, at: Offset, size: u32, to: Place) {
        for (run, _) in runs(collection, at, size) {
            self.zero(to.plus(run.start).into(), run.end - run.start);
        }
    }
}
