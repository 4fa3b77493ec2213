//! Removes a write to a slot if, on every path, its words are written again or the run ends before they are read.
//!
//! Unlike `dead_stores` it tells words and moments apart, but follows only a function's first 128 written words.

use rustc_hash::FxHashMap;

use super::dead_functions::callees;
use super::words::{Word, filled_by};
use crate::ir::flow::Flow;
use crate::ir::{Block, Function, Module, Operation, SlotId, Space, Terminator};

/// One bit for each word that is followed.
type Words = u128;

pub fn run(module: &mut Module) -> bool {
    let mut is_called = vec![false; module.functions.len()];
    for callee in module.functions.iter().flat_map(callees) {
        is_called[callee.index()] = true;
    }
    let mut changed = false;
    for (function, is_called) in module.functions.iter_mut().zip(is_called) {
        // A caller may read anything, but nothing in a slot outlasts the run.
        changed |= run_on(function, if is_called { Words::MAX } else { 0 });
    }
    changed
}

fn run_on(function: &mut Function, live_at_return: Words) -> bool {
    let followed = Followed::of(function);
    if followed.0.is_empty() {
        return false;
    }
    let flow = Flow::of(function);
    let live_after = |block: &Block, live_before: &[Words]| match &block.terminator {
        Terminator::Return(_) => live_at_return,
        terminator => terminator.successors().fold(0, |live, next| live | live_before[next.index()]),
    };
    let mut live_before = vec![0; function.blocks.len()];
    // Each sweep but the last takes liveness round one more level of loops.
    let mut is_settled = !flow.order.iter().any(|&block| flow.is_loop_header(block));
    while !std::mem::replace(&mut is_settled, true) {
        for &block in flow.order.iter().rev() {
            let mut live = live_after(&function[block], &live_before);
            for instruction in function[block].instructions.iter().rev() {
                followed.step_back(&instruction.operation, &mut live);
            }
            let before = std::mem::replace(&mut live_before[block.index()], live);
            is_settled &= before == live || !flow.is_loop_header(block);
        }
    }

    let (mut changed, mut needed) = (false, Vec::new());
    for &block in flow.order.iter().rev() {
        let mut live = live_after(&function[block], &live_before);
        let instructions = &mut function[block].instructions;
        needed.extend(
            instructions
                .iter()
                .rev()
                .map(|instruction| followed.step_back(&instruction.operation, &mut live)),
        );
        changed |= needed.contains(&false);
        instructions.retain(|_| needed.pop() == Some(true));
        live_before[block.index()] = live;
    }
    changed
}

/// By slot: the words that are followed, each with its bit.
struct Followed(FxHashMap<SlotId, Vec<(Word, Words)>>);

impl Followed {
    fn of(function: &Function) -> Followed {
        let mut followed = Followed(FxHashMap::default());
        let mut bits = (0..Words::BITS).map(|bit| 1 << bit);
        for word in function.instructions().filter_map(|each| filled_by(&each.operation)).flatten() {
            if followed.bit(word).is_none() {
                let Some(bit) = bits.next() else { break };
                followed.0.entry(word.slot).or_default().push((word, bit));
            }
        }
        followed
    }

    fn bit(&self, word: Word) -> Option<Words> {
        self.0.get(&word.slot)?.iter().find(|(known, _)| *known == word).map(|&(_, bit)| bit)
    }

    /// Turns what is live after the operation into what is live before it, and says whether it is needed.
    fn step_back(&self, operation: &Operation, live: &mut Words) -> bool {
        if let Operation::Arithmetic(..) | Operation::Compare(..) | Operation::Intrinsic(_) = operation {
            return true;
        }
        if let Some(words) = filled_by(operation) {
            let mut is_needed = false;
            for bit in words.map(|word| self.bit(word)) {
                is_needed |= bit.is_none_or(|bit| *live & bit != 0);
                *live &= !bit.unwrap_or(0);
            }
            if !is_needed {
                return false;
            }
        }
        if let Operation::Call { .. } = operation {
            *live = Words::MAX;
        }
        for touch in operation.touches().iter().filter(|touch| touch.reads) {
            let Space::Slot(slot) = touch.place.space else { continue };
            let read = self.0.get(&slot).into_iter().flatten().filter(|(word, _)| word.may_be_in(touch));
            read.for_each(|(_, bit)| *live |= bit);
        }
        true
    }
}
