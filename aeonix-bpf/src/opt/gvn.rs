//! Value numbering: an instruction that repeats one which dominates it, and must give the same result, is replaced
//! by that result.
//!
//! The back end cuts a function at loops, calls, requests and switches, and a value that crosses a cut goes through
//! memory. So a cheap instruction is reused only within a *stretch*, which has none of those in it.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::rewrite::Substitution;
use crate::ir::dominators::Dominators;
use crate::ir::flow::Flow;
use crate::ir::{
    Arithmetic, BlockId, Comparison, Function, Intrinsic, Operand, Operation, Space, Terminator, Value, Width,
};

pub fn run(function: &mut Function) -> bool {
    let flow = Flow::of(function);
    let dominators = Dominators::of(&flow);
    let mut substitution = Substitution::new(function);
    // In preorder, an instruction that does not dominate this block dominates no later one, so one each is enough.
    let mut latest: FxHashMap<(Key, Option<u32>), (BlockId, Value)> =
        FxHashMap::with_capacity_and_hasher(function.value_count.min(1 << 12) as usize, Default::default());
    let mut stretches = 0..;
    // By block: the stretch that goes on in its successors.
    let mut leaving: Vec<Option<u32>> = vec![None; function.blocks.len()];
    let mut changed = false;
    for &block in dominators.preorder() {
        // A back edge's source has not been reached yet, so a loop's header starts a stretch.
        let arriving = flow.predecessors[block.index()].iter().map(|from| leaving[from.index()]);
        let shared = arriving.reduce(|one, other| one.filter(|_| one == other)).flatten();
        let mut stretch = shared.or_else(|| stretches.next());
        function[block].instructions.retain(|instruction| {
            if let Operation::Call { .. } | Operation::Request { .. } = instruction.operation {
                stretch = stretches.next();
            }
            let Some(key) = key(&instruction.operation, &mut substitution) else { return true };
            let (result, within) =
                (instruction.results[0], stretch.filter(|_| !is_costly(&instruction.operation)));
            match latest.entry((key, within)) {
                Entry::Occupied(earlier) if dominators.dominates(earlier.get().0, block) => {
                    substitution.set(result, earlier.get().1.into());
                    changed = true;
                    false
                }
                entry => {
                    entry.insert_entry((block, result));
                    true
                }
            }
        });
        leaving[block.index()] =
            stretch.filter(|_| !matches!(function[block].terminator, Terminator::Switch { .. }));
    }
    if changed {
        substitution.apply(function);
    }
    changed
}

/// Whether it takes longer than a store and a load.
fn is_costly(operation: &Operation) -> bool {
    use Arithmetic::*;

    match operation {
        Operation::Arithmetic(arithmetic, ..) => {
            matches!(arithmetic, DivideSigned | DivideUnsigned | RemainderSigned | RemainderUnsigned)
        }
        // Each of these is one load.
        Operation::Intrinsic(
            Intrinsic::Relocated(..)
            | Intrinsic::WallOffset
            | Intrinsic::PageSize
            | Intrinsic::Started
            | Intrinsic::Context
            | Intrinsic::IsStandIn,
        ) => false,
        Operation::Intrinsic(_) | Operation::TaskId { .. } => true,
        _ => false,
    }
}

/// A form that equal computations share.
#[derive(PartialEq, Eq, Hash)]
enum Key {
    Arithmetic(Arithmetic, Operand, Operand),
    Compare(Comparison, Operand, Operand),
    Intrinsic(Intrinsic),
    TaskId { task: Operand, thread: bool },
    Constant { fixed: u32, variable: Option<Operand>, width: Width },
}

/// Gives one if the result depends on nothing but the operands and the run. That leaves out states, which other CPUs
/// change.
fn key(operation: &Operation, substitution: &mut Substitution) -> Option<Key> {
    let mut resolve = |operand| substitution.resolve(operand);
    let is_reversed = |left: Operand, right: Operand| right.value().is_some() && left.value() > right.value();
    Some(match *operation {
        Operation::Arithmetic(arithmetic, left, right) => match (resolve(left), resolve(right)) {
            (left, right) if arithmetic.is_commutative() && is_reversed(left, right) => {
                Key::Arithmetic(arithmetic, right, left)
            }
            (left, right) => Key::Arithmetic(arithmetic, left, right),
        },
        Operation::Compare(comparison, left, right) => match (resolve(left), resolve(right)) {
            (left, right) if is_reversed(left, right) => Key::Compare(comparison.swapped(), right, left),
            (left, right) => Key::Compare(comparison, left, right),
        },
        Operation::Intrinsic(intrinsic) if intrinsic.is_steady() => Key::Intrinsic(intrinsic),
        Operation::TaskId { task, thread } => Key::TaskId { task: resolve(task), thread },
        Operation::Load { from, width } if from.space == Space::Constants => {
            let variable = from.offset.variable.map(|variable| resolve(variable.operand));
            Key::Constant { fixed: from.offset.fixed, variable, width }
        }
        _ => return None,
    })
}
