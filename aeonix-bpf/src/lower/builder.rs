//! Writes one function's instructions and blocks.
//!
//! Methods that give an `Option` give `None` when control cannot get past what they wrote. There is then no
//! current block until another is entered, so no unreachable code is ever made.

use std::collections::BTreeSet;

use aeonix_format::arch::Abi;
use aeonix_format::{IntegerType, Location, LossId, LossKind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::context::Context;
use super::fork::Fork;
use super::key_lists::Buffer;
use super::loops::LoopExits;
use super::value::Lowered;
use crate::hir::{ContextValue, LocalId, UnitId};
use crate::ir::{
    Arithmetic, Block, BlockId, Bounded, Comparison, Function, Instruction, Offset, Operand, Operation,
    Place, SlotId, Target, Terminator, Value, Width, status,
};

pub struct Lowerer<'a, 'program> {
    pub context: &'a mut Context<'program>,
    pub function: Function,
    pub current: BlockId,
    pub location: Location,
    pub unit: UnitId,
    pub is_probe: bool,
    pub locals: FxHashMap<LocalId, Lowered>,
    pub loops: Vec<LoopExits>,
    /// What the loops around the current block hold, the innermost last.
    pub buffers: Vec<Buffer>,
    /// How many of those belong to loops that an `exit` does not leave.
    pub outer_buffers: usize,
    /// The places where the unit gives its result.
    pub exits: Fork,
    /// Whether it, or anything that it calls, spends loop budget.
    pub has_loop: bool,
    /// What it, or anything that it calls, wants of its hook.
    pub context_values: BTreeSet<ContextValue>,
    /// The slots in use, in the order in which they were taken.
    pub taken_slots: Vec<SlotId>,
    pub free_slots: FxHashMap<u32, Vec<SlotId>>,
    /// The slots of `state` variables, which can change under a value that was read from them.
    pub changing_slots: FxHashSet<SlotId>,
}

impl<'a, 'program> Lowerer<'a, 'program> {
    pub fn abi(&self) -> &'static Abi {
        self.context.module.architecture.abi()
    }

    pub fn new(context: &'a mut Context<'program>, unit: UnitId, is_probe: bool) -> Self {
        let source = &context.program.units[unit.index()];
        let name = source.name.replace(|each: char| !each.is_ascii_alphanumeric() && each != '.', "_");
        Lowerer {
            function: Function::new(name, source.location, 1),
            current: Function::ENTRY,
            location: source.location,
            context,
            unit,
            is_probe,
            locals: FxHashMap::default(),
            loops: Vec::new(),
            buffers: Vec::new(),
            outer_buffers: 0,
            exits: Fork::default(),
            has_loop: false,
            context_values: BTreeSet::new(),
            taken_slots: Vec::new(),
            free_slots: FxHashMap::default(),
            changing_slots: FxHashSet::default(),
        }
    }

    pub fn push(&mut self, operation: Operation, result_count: u32) -> Vec<Operand> {
        self.append(operation, result_count).iter().map(|&result| result.into()).collect()
    }

    fn append(&mut self, operation: Operation, result_count: u32) -> &[Value] {
        // In proportion to the machine code, so that few programs get past this limit to fail at the verifier's.
        let weight = match operation {
            Operation::Collection { .. } => 30,
            Operation::Copy { .. } | Operation::Emit { .. } | Operation::EmitBuffer { .. } => 6,
            _ => 3,
        };
        self.context.count_operations(weight, self.location);
        let results = (0..result_count).map(|_| self.function.new_value()).collect();
        let instruction = Instruction { results, operation, location: self.location };
        &self.function[self.current].instructions.push_mut(instruction).results
    }

    pub fn perform(&mut self, operation: Operation) {
        self.append(operation, 0);
    }

    pub fn compute(&mut self, operation: Operation) -> Operand {
        self.append(operation, 1)[0].into()
    }

    /// Arithmetic of the compiler's own making, which is folded at once so that known offsets stay constant.
    pub fn apply(
        &mut self,
        left: impl Into<Operand>,
        arithmetic: Arithmetic,
        right: impl Into<Operand>,
    ) -> Operand {
        match (left.into(), arithmetic, right.into()) {
            (Operand::Constant(left), _, Operand::Constant(right)) => arithmetic.apply(left, right).into(),
            (
                only,
                Arithmetic::Add | Arithmetic::Subtract | Arithmetic::Or | Arithmetic::Xor,
                Operand::Constant(0),
            )
            | (Operand::Constant(0), Arithmetic::Add | Arithmetic::Or, only)
            | (only, Arithmetic::And, Operand::Constant(-1)) => only,
            (left, _, right) => self.compute(Operation::Arithmetic(arithmetic, left, right)),
        }
    }

    pub fn add(&mut self, left: impl Into<Operand>, right: impl Into<Operand>) -> Operand {
        self.apply(left, Arithmetic::Add, right)
    }

    pub fn subtract(&mut self, left: impl Into<Operand>, right: impl Into<Operand>) -> Operand {
        self.apply(left, Arithmetic::Subtract, right)
    }

    pub fn test(
        &mut self,
        left: impl Into<Operand>,
        comparison: Comparison,
        right: impl Into<Operand>,
    ) -> Operand {
        match (left.into(), right.into()) {
            (Operand::Constant(left), Operand::Constant(right)) => {
                i64::from(comparison.holds(left, right)).into()
            }
            (left, right) => self.compute(Operation::Compare(comparison, left, right)),
        }
    }

    /// Picks without a branch. `condition` is 0 or 1.
    pub fn choose(
        &mut self,
        condition: Operand,
        then: impl Into<Operand>,
        otherwise: impl Into<Operand>,
    ) -> Operand {
        let (then, otherwise) = (then.into(), otherwise.into());
        if let Operand::Constant(condition) = condition {
            return if condition != 0 { then } else { otherwise };
        }
        let difference = self.apply(then, Arithmetic::Xor, otherwise);
        let change = self.apply(condition, Arithmetic::Multiply, difference);
        self.apply(change, Arithmetic::Xor, otherwise)
    }

    pub fn least(&mut self, left: Operand, right: Operand) -> Operand {
        let is_less = self.test(left, Comparison::LessSigned, right);
        self.choose(is_less, left, right)
    }

    /// `count` bits of a word, from `shift` up.
    pub fn bits(&mut self, word: Operand, shift: u32, count: u32) -> Operand {
        let shifted = self.apply(word, Arithmetic::ShiftRightUnsigned, shift);
        self.apply(shifted, Arithmetic::And, (1_u32 << count) - 1)
    }

    pub fn narrow(&mut self, operand: Operand, ty: IntegerType) -> Operand {
        let spare = 64 - i64::from(ty.bits);
        match ty.signed {
            _ if spare == 0 => operand,
            false => self.apply(operand, Arithmetic::And, ty.narrow(-1)),
            true => {
                let raised = self.apply(operand, Arithmetic::ShiftLeft, spare);
                self.apply(raised, Arithmetic::ShiftRightSigned, spare)
            }
        }
    }

    pub fn load(&mut self, from: Place) -> Operand {
        self.compute(Operation::Load { from, width: Width::Word })
    }

    pub fn load_byte(&mut self, from: Place) -> Operand {
        self.compute(Operation::Load { from, width: Width::Byte })
    }

    pub fn store(&mut self, to: Place, value: impl Into<Operand>) {
        self.perform(Operation::Store { to, width: Width::Word, value: value.into() });
    }

    pub fn store_byte(&mut self, to: Place, value: impl Into<Operand>) {
        self.perform(Operation::Store { to, width: Width::Byte, value: value.into() });
    }

    pub fn copy_bytes(&mut self, to: Place, from: Place, length: Bounded) {
        if length.maximum > 0 {
            self.perform(Operation::Copy { to, from, length });
        }
    }

    pub fn clear_bytes(&mut self, to: Place, size: u32) {
        if size > 0 {
            self.perform(Operation::Zero { to, size });
        }
    }

    /// An offset that is `distance` further on, which is at most `maximum`.
    pub fn further(&mut self, offset: Offset, distance: Operand, maximum: u32) -> Offset {
        match (distance, offset.variable) {
            (Operand::Constant(distance), _) => offset.plus(distance as u32),
            (operand, None) => Offset { variable: Some(Bounded { operand, maximum }), ..offset },
            (operand, Some(earlier)) => {
                let operand = self.add(earlier.operand, operand);
                Offset { variable: Some(Bounded { operand, maximum: earlier.maximum + maximum }), ..offset }
            }
        }
    }

    pub fn advance(&mut self, place: Place, distance: Operand, maximum: u32) -> Place {
        Place { offset: self.further(place.offset, distance, maximum), ..place }
    }

    pub fn new_block(&mut self) -> BlockId {
        self.context.count_operations(6, self.location);
        self.function.add_block(Block::new(self.location))
    }

    pub fn add_parameter(&mut self, block: BlockId) -> Operand {
        let value = self.function.new_value();
        self.function[block].parameters.push(value);
        value.into()
    }

    /// A block with parameters.
    pub fn new_join<const N: usize>(&mut self) -> (BlockId, [Operand; N]) {
        let block = self.new_block();
        (block, std::array::from_fn(|_| self.add_parameter(block)))
    }

    pub fn terminate(&mut self, terminator: Terminator) {
        let block = &mut self.function[self.current];
        (block.terminator, block.location) = (terminator, self.location);
        // Most blocks are short, and room for instructions that never come would be most of a large program's memory.
        block.instructions.shrink_to_fit();
    }

    pub fn jump(&mut self, block: BlockId, arguments: &[Operand]) {
        self.terminate(Terminator::Jump(Target { block, arguments: arguments.to_vec() }));
    }

    /// Jumps, and goes on at the target.
    pub fn enter(&mut self, block: BlockId, arguments: &[Operand]) {
        self.jump(block, arguments);
        self.current = block;
    }

    /// Goes to `block` if the comparison holds, and on otherwise.
    pub fn leave_if(&mut self, (left, comparison, right): Test, block: BlockId, arguments: &[Operand]) {
        let otherwise = self.new_block();
        let then = Target { block, arguments: arguments.to_vec() };
        self.terminate(Terminator::Branch { comparison, left, right, then, otherwise: otherwise.into() });
        self.current = otherwise;
    }

    /// Goes on if the comparison holds, and gives the block for when it does not.
    pub fn proceed_if(&mut self, (left, comparison, right): Test) -> BlockId {
        let (then, otherwise) = (self.new_block(), self.new_block());
        self.terminate(Terminator::Branch {
            comparison,
            left,
            right,
            then: then.into(),
            otherwise: otherwise.into(),
        });
        self.current = then;
        otherwise
    }

    /// Runs `body` with `0..count`. It spends no budget, since the user wrote no loop.
    pub fn for_each_index(&mut self, count: u32, mut body: impl FnMut(&mut Self, Operand)) {
        if count <= 2 {
            return (0..count).for_each(|index| body(self, index.into()));
        }
        let (header, [index]) = self.new_join();
        self.enter(header, &[0.into()]);
        body(self, index);
        let next = self.add(index, 1);
        self.leave_if((next, Comparison::LessUnsigned, count.into()), header, &[next]);
    }

    pub fn loss_site(&mut self, kind: LossKind, message: &str) -> LossId {
        self.context.loss_site(self.location, kind, message)
    }

    /// Ends the run with a fault unless the comparison holds.
    pub fn require(&mut self, test: Test, message: &str, details: &[Operand]) -> Option<()> {
        match test {
            (Operand::Constant(left), comparison, Operand::Constant(right))
                if comparison.holds(left, right) =>
            {
                Some(())
            }
            (Operand::Constant(_), _, Operand::Constant(_)) => self.fault(message, details),
            _ => {
                let failed = self.proceed_if(test);
                let passed = std::mem::replace(&mut self.current, failed);
                self.fault::<()>(message, details);
                self.current = passed;
                Some(())
            }
        }
    }

    pub fn fault<T>(&mut self, message: &str, details: &[Operand]) -> Option<T> {
        let site = self.loss_site(LossKind::Fault, message);
        self.perform(Operation::Loss { site, details: details.to_vec() });
        self.end_run(status::FAULTED.into())
    }

    /// Returns a status other than success. The unit's other results are filled in when their number is known.
    pub fn end_run<T>(&mut self, status: Operand) -> Option<T> {
        match self.buffers.last() {
            Some(buffer) => self.jump(buffer.unwind, &[status]),
            None => self.terminate(Terminator::Return(vec![status])),
        }
        None
    }
}

pub type Test = (Operand, Comparison, Operand);

pub fn is_true(condition: Operand) -> Test {
    (condition, Comparison::NotEqual, 0.into())
}

pub fn is_false(condition: Operand) -> Test {
    (condition, Comparison::Equal, 0.into())
}
