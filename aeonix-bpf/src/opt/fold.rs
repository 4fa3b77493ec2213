//! Computes what is constant, applies [identities](super::identities), moves [comparisons](super::conditions) into
//! the branches that test them, and turns decided branches and switches into jumps.
//!
//! It sweeps forward once and follows only the edges that can still be taken, so a constant passes through any
//! number of joins and of loops that leave it alone. What it leaves unused is for `dead_code` to remove.

use super::conditions::{self, Test, Verdict};
use super::identities::{self, Simpler};
use super::known::Known;
use super::rewrite::Substitution;
use super::unreachable_blocks;
use crate::ir::flow::Flow;
use crate::ir::{
    Bounded, CollectionOperation, Function, Instruction, Offset, Operand, Operation, Terminator,
};

pub fn run(function: &mut Function) -> bool {
    let flow = Flow::of(function);
    let mut folder =
        Folder { known: Known::new(function), substitution: Substitution::new(function), changed: false };
    let mut reached = vec![false; function.blocks.len()];
    reached[Function::ENTRY.index()] = true;
    let mut received = received_around_loops(function, &flow);
    for &block in &flow.order {
        if !reached[block.index()] {
            continue;
        }
        for &parameter in &function[block].parameters {
            match received[parameter.index()] {
                Some(Received { agreed: Some(agreed), .. }) => folder.substitution.set(parameter, agreed),
                Some(Received { bits, .. }) => folder.known.learn_bits(parameter, bits),
                None => {}
            }
        }
        function[block].instructions.retain_mut(|instruction| folder.instruction(instruction));
        folder.terminator(&mut function[block].terminator);
        for target in function[block].terminator.edges() {
            reached[target.block.index()] = true;
            for (parameter, &argument) in function[target.block].parameters.iter().zip(&target.arguments) {
                let first = Received { agreed: Some(argument), bits: 0 };
                let Received { agreed, bits } = received[parameter.index()].get_or_insert(first);
                *agreed = agreed.filter(|&agreed| agreed == argument);
                *bits |= folder.known.bits(argument);
            }
        }
    }
    if reached.contains(&false) {
        unreachable_blocks::run(function);
    }
    folder.changed
}

/// What a parameter has received by the edges seen so far.
#[derive(Clone, Copy)]
struct Received {
    /// The operand, if it was the same on all.
    agreed: Option<Operand>,
    bits: u64,
}

/// By value. The sweep sees back edges too late, so a parameter that one of them changes may be anything.
fn received_around_loops(function: &Function, flow: &Flow) -> Vec<Option<Received>> {
    let mut received = vec![None; function.value_count as usize];
    for &block in &flow.order {
        for target in
            function[block].terminator.edges().filter(|target| flow.is_back_edge(block, target.block))
        {
            for (&parameter, &argument) in function[target.block].parameters.iter().zip(&target.arguments) {
                if argument != parameter.into() {
                    received[parameter.index()] = Some(Received { agreed: None, bits: u64::MAX });
                }
            }
        }
    }
    received
}

struct Folder {
    known: Known,
    substitution: Substitution,
    changed: bool,
}

impl Folder {
    #[inline]
    fn resolve(&mut self, operand: &mut Operand) {
        let resolved = self.substitution.resolve(*operand);
        self.changed |= std::mem::replace(operand, resolved) != resolved;
    }

    /// Says whether the instruction is still needed.
    fn instruction(&mut self, instruction: &mut Instruction) -> bool {
        instruction.operation.for_each_operand_mut(|operand| self.resolve(operand));
        self.addresses(&mut instruction.operation);
        if let Operation::Copy { length: Bounded { maximum: 0, .. }, .. } = instruction.operation {
            self.changed = true;
            return false;
        }
        let [result] = instruction.results[..] else { return true };
        while let Some(simpler) = identities::simplify(&self.known, &instruction.operation) {
            self.changed = true;
            match simpler {
                Simpler::Operation(operation) => instruction.operation = operation,
                Simpler::Operand(operand) => {
                    self.substitution.set(result, operand);
                    return false;
                }
            }
        }
        self.known.learn(result, &instruction.operation);
        true
    }

    /// Makes the offsets and lengths that have become constant exact.
    fn addresses(&mut self, operation: &mut Operation) {
        match operation {
            Operation::Load { from: place, .. }
            | Operation::Store { to: place, .. }
            | Operation::Zero { to: place, .. }
            | Operation::Update { at: place, .. }
            | Operation::Replace { at: place, .. }
            | Operation::KernelStack { to: place }
            | Operation::UserStack { walk: place } => self.offset(&mut place.offset),
            Operation::Copy { to, from, length } => {
                self.offset(&mut to.offset);
                self.offset(&mut from.offset);
                self.bounded(length);
            }
            Operation::EmitBuffer { from: place, length, .. }
            | Operation::ReadMemory { to: place, length, .. } => {
                self.offset(&mut place.offset);
                self.bounded(length);
            }
            Operation::Collection { key, operation, .. } => {
                key.iter_mut().for_each(|key| self.offset(&mut key.offset));
                match operation {
                    CollectionOperation::Read { at, to: place, .. }
                    | CollectionOperation::Write { at, from: place, .. } => {
                        self.offset(at);
                        self.offset(&mut place.offset);
                    }
                    CollectionOperation::Update { at, .. } | CollectionOperation::Replace { at, .. } => {
                        self.offset(at)
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    fn offset(&mut self, offset: &mut Offset) {
        if let Some(distance) = offset.variable.and_then(exact) {
            *offset = Offset { fixed: offset.fixed + distance, variable: None };
            self.changed = true;
        }
    }

    fn bounded(&mut self, bounded: &mut Bounded) {
        if let Some(exact) = exact(*bounded).map(Bounded::from) {
            self.changed |= std::mem::replace(bounded, exact) != exact;
        }
    }

    fn terminator(&mut self, terminator: &mut Terminator) {
        terminator.for_each_operand_mut(|operand| self.resolve(operand));
        let taken = match terminator {
            Terminator::Branch { comparison, left, right, then, otherwise } => {
                let before = Test { comparison: *comparison, left: *left, right: *right };
                match conditions::simplify(&self.known, before) {
                    Verdict::Always(true) => then,
                    Verdict::Always(false) => otherwise,
                    Verdict::Depends(test) => {
                        self.changed |= test != before;
                        (*comparison, *left, *right) = (test.comparison, test.left, test.right);
                        return;
                    }
                }
            }
            Terminator::Switch { selector: Operand::Constant(selector), cases, arms, otherwise } => {
                let case = cases.iter().find(|case| (case.low..=case.high).contains(selector));
                case.map_or(otherwise, |case| &mut arms[case.arm as usize])
            }
            _ => return,
        };
        *terminator = Terminator::Jump(taken.clone());
        self.changed = true;
    }
}

/// The number, if it is constant. A constant out of bounds stands behind a check that always fails, which this
/// pass may be unable to see. The instruction never runs, so any number within the bounds will do.
fn exact(bounded: Bounded) -> Option<u32> {
    bounded.operand.constant().map(|constant| (constant as u64).min(bounded.maximum.into()) as u32)
}
