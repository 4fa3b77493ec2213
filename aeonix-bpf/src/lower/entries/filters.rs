//! Tells whether a hit of a shared probe is meant for a unit.

use aeonix_format::{Probe, Trigger, WORD};

use super::EntryWriter;
use super::schedule::Visit;
use super::syscalls::watched_syscalls;
use crate::ir::{Arithmetic, BlockId, Comparison, Intrinsic, Operand};
use crate::lower::builder::{Lowerer, is_false};

/// With more system calls than this, a unit's filter is a table instead of comparisons.
const MOST_COMPARED: usize = 4;

impl EntryWriter<'_, '_> {
    pub(super) fn leave_unless_meant(&mut self, visit: &Visit, elsewhere: BlockId) {
        let this = &mut self.lowerer;
        if let Some(syscalls) = watched_syscalls(visit.root) {
            this.leave_unless_among(&syscalls, elsewhere);
        }
        if let Trigger::Probe(Probe::MultiAttach { patterns, .. }) = &self.schedule.trigger
            && visit.patterns.count_ones() as usize != patterns.len()
        {
            let (cookie, this) = (self.cookie(), &mut self.lowerer);
            let matched = this.apply(cookie, Arithmetic::And, i64::from(visit.patterns) << 32);
            this.leave_if(is_false(matched), elsewhere, &[]);
        }
    }
}

impl Lowerer<'_, '_> {
    pub(super) fn leave_unless_among(&mut self, syscalls: &[i64], elsewhere: BlockId) {
        let number = self.intrinsic(Intrinsic::SyscallNumber);
        self.leave_unless_listed(number, syscalls, elsewhere);
    }

    pub(super) fn leave_unless_listed(&mut self, number: Operand, syscalls: &[i64], elsewhere: BlockId) {
        if syscalls.len() <= MOST_COMPARED {
            let chosen = self.new_block();
            syscalls
                .iter()
                .for_each(|&each| self.leave_if((number, Comparison::Equal, each.into()), chosen, &[]));
            self.jump(elsewhere, &[]);
            self.current = chosen;
            return;
        }
        let highest = syscalls[syscalls.len() - 1] as u32;
        let mut bits = vec![0; (highest / 8 + 1).next_multiple_of(WORD) as usize];
        syscalls.iter().for_each(|&each| bits[each as usize / 8] |= 1 << (each % 8));
        let table = self.context.constant(bits, self.location);
        self.leave_if((number, Comparison::GreaterUnsigned, highest.into()), elsewhere, &[]);
        let index = self.apply(number, Arithmetic::ShiftRightUnsigned, 3);
        let place = self.advance(table, index, highest / 8);
        let byte = self.load_byte(place);
        let position = self.apply(number, Arithmetic::And, 7);
        let shifted = self.apply(byte, Arithmetic::ShiftRightUnsigned, position);
        let bit = self.apply(shifted, Arithmetic::And, 1);
        self.leave_if(is_false(bit), elsewhere, &[]);
    }
}
