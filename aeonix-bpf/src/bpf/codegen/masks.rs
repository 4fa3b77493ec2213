//! Which values can be the destination of `&=` and `|=` without adding to the verifier's paths.
//!
//! Recent kernels (6.18, and late builds of 6.12) split the path at such an instruction if the source is constant
//! and the destination, or its low half, is known to be a *mask*: 0 or -1. No jump is involved, so nothing is
//! pruned, and twenty in a row take a million steps. The verifier also finds constants and masks by following
//! paths, so every value counts as a possible mask unless the way it was made rules that out.

use aeonix_format::isa::Alu;
use rustc_hash::FxHashMap;

use crate::ir::{Operand, Operation, Space, Value, Width};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Knowledge {
    /// The verifier knows that it is below 2^31.
    Narrow,
    /// The verifier knows at most some of its bits, which cannot describe a mask. A branch may teach it a range,
    /// so this holds only in the numbered block.
    BitsOnly(usize),
}

#[derive(Default)]
pub struct Masks {
    known: FxHashMap<Value, Knowledge>,
    block: usize,
}

impl Masks {
    pub fn may_be_mask(&self, operand: Operand) -> bool {
        let Operand::Value(value) = operand else { return false };
        match self.known.get(&value) {
            Some(Knowledge::Narrow) => false,
            Some(&Knowledge::BitsOnly(block)) => block != self.block,
            None => true,
        }
    }

    fn is_narrow(&self, operand: Operand) -> bool {
        match operand {
            Operand::Constant(constant) => (0..1 << 31).contains(&constant),
            Operand::Value(value) => self.known.get(&value) == Some(&Knowledge::Narrow),
        }
    }

    pub fn note_alu(&mut self, result: Value, left: Operand, operation: Alu, right: Operand) {
        let (left_is_narrow, right_is_narrow) = (self.is_narrow(left), self.is_narrow(right));
        let knowledge = match (operation, right) {
            (Alu::And, _) if left_is_narrow || right_is_narrow => Knowledge::Narrow,
            (Alu::Or | Alu::Xor, _) if left_is_narrow && right_is_narrow => Knowledge::Narrow,
            (Alu::ShiftRight, Operand::Constant(33..=63)) => Knowledge::Narrow,
            (Alu::Xor, _) => Knowledge::BitsOnly(self.block),
            _ => return,
        };
        self.known.insert(result, knowledge);
    }

    pub fn note_operation(&mut self, result: Value, operation: &Operation) {
        let knowledge = match operation {
            Operation::Load { width: Width::Byte, .. } => Knowledge::Narrow,
            // A slot may lie on the stack, where the verifier remembers what was stored.
            Operation::Load { from, .. } if matches!(from.space, Space::Slot(_)) => return,
            Operation::Load { .. } | Operation::Intrinsic(_) => Knowledge::BitsOnly(self.block),
            _ => return,
        };
        self.known.insert(result, knowledge);
    }

    pub fn rename(&mut self, old: Value, new: Value) {
        if let Some(knowledge) = self.known.remove(&old) {
            self.known.insert(new, knowledge);
        }
    }

    pub fn end_block(&mut self) {
        self.block += 1;
    }
}
