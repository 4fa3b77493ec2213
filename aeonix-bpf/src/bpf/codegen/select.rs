//! Instruction selection: a segment becomes nodes over virtual registers, in the form that `regalloc2` reads.
//!
//! Arithmetic becomes single machine instructions. Any other operation stays one node, which `emit` writes out
//! in scratch registers after allocation. So the allocator never sees a pointer, and whatever it spills may go
//! to a map, where the verifier lets no pointer go.

use aeonix_format::Location;
use aeonix_format::isa::{Alu, Condition, R0, R1, R2};
use regalloc2::{Operand as Constraint, OperandConstraint, OperandKind, OperandPos, RegClass, VReg};
use smallvec::{SmallVec, smallvec};

use super::emit::{Scratch, scratch_for};
use super::masks::Masks;
use super::registers::physical;
use crate::bpf::storage::StoragePlan;
use crate::ir::flow::Flow;
use crate::ir::{
    Arithmetic, Comparison, Function, Instruction, Operand, Operation, Target, Terminator, Value,
};

/// Each variant's comment lists its operands.
pub enum Action<'a> {
    /// The result.
    Constant(i64),
    /// The result.
    HiddenZero,
    /// The result, in the left operand's register; the left operand; the right one, unless it is given here.
    Alu(Alu, Option<i32>),
    /// The result, in the operand's register; the operand.
    KeepLowHalf,
    /// The quotient, in r0; the dividend, in r1; the divisor, in r2.
    SharedDivision,
    /// The scratch registers; the values used; the result, if there is one.
    Other(&'a Instruction, Scratch),
    /// The left operand; the right one, unless it is given here.
    Branch(Condition, Option<i32>),
    Jump,
    /// The code, unless it is given here.
    Return(Option<i32>),
}

type Operands = SmallVec<[Constraint; 4]>;

pub struct Node<'a> {
    pub action: Action<'a>,
    pub operands: Operands,
    pub location: Location,
}

#[derive(Default)]
pub struct NodeBlock {
    pub nodes: std::ops::Range<usize>,
    /// For a branch: where it goes if the condition holds, then where otherwise.
    pub successors: SmallVec<[regalloc2::Block; 2]>,
    pub predecessors: SmallVec<[regalloc2::Block; 2]>,
    pub parameters: Vec<VReg>,
    pub arguments: Vec<VReg>,
}

/// A segment in which every block comes before its successors.
pub struct Selection<'a> {
    pub nodes: Vec<Node<'a>>,
    pub blocks: Vec<NodeBlock>,
    /// Whether its program is so large that it must give the kernel little to rewrite.
    pub is_large: bool,
    pub value_count: u32,
    location: Location,
    masks: Masks,
}

pub fn virtual_register(value: Value) -> VReg {
    VReg::new(value.index(), RegClass::Int)
}

pub fn select<'a>(segment: &'a Function, storage: &StoragePlan, is_large: bool) -> Selection<'a> {
    let flow = Flow::of(segment);
    // The allocator needs a block of its own for the moves on any branch's edge that has some.
    let needs_block =
        |target: &Target| !target.arguments.is_empty() || flow.predecessors[target.block.index()].len() > 1;
    let mut numbers = vec![0; segment.blocks.len()];
    let mut count = 0;
    for &block in &flow.order {
        numbers[block.index()] = count;
        count += 1;
        if let Terminator::Branch { then, otherwise, .. } = &segment[block].terminator {
            count += usize::from(needs_block(then)) + usize::from(needs_block(otherwise));
        }
    }

    let mut selection = Selection {
        nodes: Vec::with_capacity(segment.size()),
        blocks: Vec::with_capacity(count),
        is_large,
        masks: Masks::default(),
        value_count: segment.value_count,
        location: segment.location,
    };
    for block in flow.order.iter().map(|&block| &segment[block]) {
        block.instructions.iter().for_each(|instruction| selection.instruction(instruction, storage));
        selection.location = block.location;
        let parameters = block.parameters.iter().copied().map(virtual_register).collect();
        match &block.terminator {
            Terminator::Jump(target) => selection.jump(target, &numbers, parameters),
            Terminator::Branch { comparison, left, right, then, otherwise } => {
                selection.branch(*comparison, *left, *right);
                let mut last = selection.blocks.len();
                let successors = [then, otherwise].map(|target| {
                    last += usize::from(needs_block(target));
                    regalloc2::Block::new(if needs_block(target) {
                        last
                    } else {
                        numbers[target.block.index()]
                    })
                });
                selection.end_block(NodeBlock {
                    successors: successors.into(),
                    parameters,
                    ..Default::default()
                });
                for target in [then, otherwise].into_iter().filter(|target| needs_block(target)) {
                    selection.jump(target, &numbers, Vec::new());
                }
            }
            Terminator::Return(results) => {
                let (code, operand) = selection.second_operand(results[0]);
                selection.push(Action::Return(code), operand.into_iter().collect());
                selection.end_block(NodeBlock { parameters, ..Default::default() });
            }
            Terminator::Switch { .. } => unreachable!("switches are expanded before segments are cut"),
        }
    }
    for from in 0..selection.blocks.len() {
        for to in selection.blocks[from].successors.clone() {
            selection.blocks[to.index()].predecessors.push(regalloc2::Block::new(from));
        }
    }
    selection
}

impl<'a> Selection<'a> {
    fn push(&mut self, action: Action<'a>, operands: Operands) {
        self.nodes.push(Node { action, operands, location: self.location });
    }

    fn end_block(&mut self, block: NodeBlock) {
        let start = self.blocks.last().map_or(0, |last| last.nodes.end);
        self.blocks.push(NodeBlock { nodes: start..self.nodes.len(), ..block });
        self.masks.end_block();
    }

    fn new_value(&mut self) -> Value {
        self.value_count += 1;
        Value(self.value_count - 1)
    }

    fn in_register(&mut self, operand: Operand) -> VReg {
        match operand {
            Operand::Value(value) => virtual_register(value),
            Operand::Constant(constant) => {
                let register = virtual_register(self.new_value());
                self.push(Action::Constant(constant), smallvec![Constraint::reg_def(register)]);
                register
            }
        }
    }

    /// An immediate if the operand fits one, else a register.
    fn second_operand(&mut self, operand: Operand) -> (Option<i32>, Option<Constraint>) {
        match operand.constant().and_then(|constant| i32::try_from(constant).ok()) {
            Some(immediate) => (Some(immediate), None),
            None => (None, Some(Constraint::reg_use(self.in_register(operand)))),
        }
    }

    fn jump(&mut self, target: &Target, numbers: &[usize], parameters: Vec<VReg>) {
        let arguments = target.arguments.iter().map(|&argument| self.in_register(argument)).collect();
        self.push(Action::Jump, Operands::new());
        let successors = smallvec![regalloc2::Block::new(numbers[target.block.index()])];
        self.end_block(NodeBlock { successors, parameters, arguments, ..Default::default() });
    }

    fn branch(&mut self, comparison: Comparison, left: Operand, right: Operand) {
        if let (Operand::Constant(_), Operand::Value(_)) = (left, right) {
            return self.branch(comparison.swapped(), right, left);
        }
        let condition = match comparison {
            Comparison::Equal => Condition::Equal,
            Comparison::NotEqual => Condition::NotEqual,
            Comparison::LessSigned => Condition::Less,
            Comparison::LessOrEqualSigned => Condition::LessOrEqual,
            Comparison::GreaterSigned => Condition::Greater,
            Comparison::GreaterOrEqualSigned => Condition::GreaterOrEqual,
            Comparison::LessUnsigned => Condition::Below,
            Comparison::LessOrEqualUnsigned => Condition::BelowOrEqual,
            Comparison::GreaterUnsigned => Condition::Above,
            Comparison::GreaterOrEqualUnsigned => Condition::AboveOrEqual,
        };
        // The kernel moves the whole program for each branch that it can decide and take out.
        let left = if self.is_large { self.hide(left) } else { left };
        let left = Constraint::reg_use(self.in_register(left));
        let (immediate, right) = self.second_operand(right);
        self.push(Action::Branch(condition, immediate), [left].into_iter().chain(right).collect());
    }

    /// The same number, of which the verifier knows nothing.
    fn hide(&mut self, operand: Operand) -> Operand {
        let zero = self.new_value();
        self.push(Action::HiddenZero, smallvec![Constraint::reg_def(virtual_register(zero))]);
        self.alu(zero.into(), Alu::Xor, operand)
    }

    fn instruction(&mut self, instruction: &'a Instruction, storage: &StoragePlan) {
        self.location = instruction.location;
        match instruction.operation {
            Operation::Arithmetic(arithmetic, left, right) => self.arithmetic(arithmetic, left, right),
            Operation::Compare(comparison, left, right) => self.compare(comparison, left, right),
            _ => return self.other(instruction, storage),
        };
        // The last node made the result, under a name that nothing has used yet.
        let result = &mut self.nodes.last_mut().expect("a node was just added").operands[0];
        self.masks.rename(Value::new(result.vreg().vreg()), instruction.results[0]);
        *result = Constraint::new(
            virtual_register(instruction.results[0]),
            result.constraint(),
            result.kind(),
            result.pos(),
        );
    }

    fn other(&mut self, instruction: &'a Instruction, storage: &StoragePlan) {
        let scratch = scratch_for(&instruction.operation, storage);
        let mut operands = Operands::new();
        if let Scratch::Registers(count) = scratch {
            operands.extend((0..count).map(|_| Constraint::reg_temp(virtual_register(self.new_value()))));
        }
        // Used late, a value stays clear of the registers that helpers destroy.
        let position = if scratch == Scratch::Helpers { OperandPos::Late } else { OperandPos::Early };
        instruction.operation.for_each_operand(|operand| {
            let Some(register) = operand.value().map(virtual_register) else { return };
            if operands.iter().all(|known| known.vreg() != register) {
                operands.push(Constraint::new(register, OperandConstraint::Any, OperandKind::Use, position));
            }
        });
        operands.extend(instruction.results.first().map(|&result| match scratch {
            Scratch::Helpers => Constraint::reg_fixed_def(virtual_register(result), physical(R0)),
            Scratch::Registers(_) => Constraint::reg_def(virtual_register(result)),
        }));
        self.push(Action::Other(instruction, scratch), operands);
        if let Some(&result) = instruction.results.first() {
            self.masks.note_operation(result, &instruction.operation);
        }
    }

    fn alu(&mut self, left: Operand, operation: Alu, right: impl Into<Operand>) -> Operand {
        let right = right.into();
        let keeps_low_half = operation == Alu::And && right == Operand::Constant(u32::MAX.into());
        if matches!(operation, Alu::And | Alu::Or) && !keeps_low_half && self.masks.may_be_mask(left) {
            if !self.masks.may_be_mask(right) {
                return self.alu(right, operation, left);
            }
            // This changes nothing but makes the verifier forget the range.
            let same = self.alu(left, Alu::Xor, 0);
            return self.alu(same, operation, right);
        }
        let result = self.new_value();
        self.masks.note_alu(result, left, operation, right);
        if operation == Alu::Divide && self.is_large && !matches!(right, Operand::Constant(1..=0x7fff_ffff)) {
            let operands: Operands = smallvec![
                Constraint::reg_fixed_def(virtual_register(result), physical(R0)),
                Constraint::reg_fixed_use(self.in_register(left), physical(R1)),
                Constraint::reg_fixed_use(self.in_register(right), physical(R2)),
            ];
            self.push(Action::SharedDivision, operands);
            return result.into();
        }
        let mut operands: Operands = smallvec![
            Constraint::reg_reuse_def(virtual_register(result), 1),
            Constraint::reg_use(self.in_register(left)),
        ];
        if keeps_low_half {
            self.push(Action::KeepLowHalf, operands);
            return result.into();
        }
        // The verifier refuses an immediate shift out of range and an immediate zero divisor.
        let (immediate, right) = match (operation, right) {
            (Alu::ShiftLeft | Alu::ShiftRight | Alu::ShiftRightSigned, Operand::Constant(count)) => {
                self.second_operand((count & 63).into())
            }
            (Alu::Divide, Operand::Constant(..=0)) => {
                (None, Some(Constraint::reg_use(self.in_register(right))))
            }
            _ => self.second_operand(right),
        };
        operands.extend(right);
        self.push(Action::Alu(operation, immediate), operands);
        result.into()
    }

    fn arithmetic(&mut self, arithmetic: Arithmetic, left: Operand, right: Operand) -> Operand {
        let operation = match arithmetic {
            Arithmetic::Subtract if left == Operand::Constant(0) => return self.alu(right, Alu::Negate, 0),
            Arithmetic::DivideSigned | Arithmetic::RemainderSigned => {
                return self.divide_signed(arithmetic, left, right);
            }
            Arithmetic::Add => Alu::Add,
            Arithmetic::Subtract => Alu::Subtract,
            Arithmetic::Multiply => Alu::Multiply,
            Arithmetic::DivideUnsigned => Alu::Divide,
            Arithmetic::RemainderUnsigned => return self.remainder(left, right),
            Arithmetic::And => Alu::And,
            Arithmetic::Or => Alu::Or,
            Arithmetic::Xor => Alu::Xor,
            Arithmetic::ShiftLeft => Alu::ShiftLeft,
            Arithmetic::ShiftRightSigned => Alu::ShiftRightSigned,
            Arithmetic::ShiftRightUnsigned => Alu::ShiftRight,
        };
        match left {
            Operand::Constant(_) if arithmetic.is_commutative() => self.alu(right, operation, left),
            _ => self.alu(left, operation, right),
        }
    }

    /// Linux has signed division only from 6.6, so this divides the magnitudes and puts the sign back.
    fn divide_signed(&mut self, arithmetic: Arithmetic, left: Operand, right: Operand) -> Operand {
        let mut sign_and_magnitude = |operand: Operand| match operand {
            Operand::Constant(constant) => ((constant >> 63).into(), constant.wrapping_abs().into()),
            Operand::Value(_) => {
                let sign = self.alu(operand, Alu::ShiftRightSigned, 63);
                (sign, self.negate_if(operand, sign))
            }
        };
        let (left_sign, left): (Operand, Operand) = sign_and_magnitude(left);
        let (right_sign, right) = sign_and_magnitude(right);
        if arithmetic == Arithmetic::RemainderSigned {
            let remainder = self.remainder(left, right);
            return self.negate_if(remainder, left_sign);
        }
        let quotient = self.alu(left, Alu::Divide, right);
        let sign = if right_sign == 0.into() { left_sign } else { self.alu(left_sign, Alu::Xor, right_sign) };
        self.negate_if(quotient, sign)
    }

    /// LLVM 14 cannot disassemble the remainder instruction, and this costs little beside the division.
    fn remainder(&mut self, left: Operand, right: Operand) -> Operand {
        let quotient = self.alu(left, Alu::Divide, right);
        let whole = self.alu(quotient, Alu::Multiply, right);
        self.alu(left, Alu::Subtract, whole)
    }

    /// `sign` is -1 or 0.
    fn negate_if(&mut self, operand: Operand, sign: Operand) -> Operand {
        let flipped = self.alu(operand, Alu::Xor, sign);
        self.alu(flipped, Alu::Subtract, sign)
    }

    /// Works the answer out in the top bit. A branch would double the verifier's paths.
    fn compare(&mut self, comparison: Comparison, left: Operand, right: Operand) -> Operand {
        let top = match comparison {
            Comparison::Equal | Comparison::GreaterOrEqualSigned | Comparison::GreaterOrEqualUnsigned => {
                let opposite = self.compare(comparison.negated(), left, right);
                return self.alu(opposite, Alu::Xor, 1);
            }
            Comparison::GreaterSigned
            | Comparison::GreaterUnsigned
            | Comparison::LessOrEqualSigned
            | Comparison::LessOrEqualUnsigned => return self.compare(comparison.swapped(), right, left),
            Comparison::NotEqual => {
                let different = if right == 0.into() { left } else { self.alu(left, Alu::Xor, right) };
                let negated = self.alu(different, Alu::Negate, 0);
                self.alu(negated, Alu::Or, different)
            }
            Comparison::LessSigned if right == 0.into() => left,
            Comparison::LessSigned | Comparison::LessUnsigned => {
                // With equal top bits the difference's sign decides. Otherwise one operand's top bit does.
                let decider = if comparison == Comparison::LessSigned { left } else { right };
                let difference = self.alu(left, Alu::Subtract, right);
                let unequal = self.arithmetic(Arithmetic::Xor, left, right);
                let disagreement = self.alu(difference, Alu::Xor, decider);
                let correction = self.alu(disagreement, Alu::And, unequal);
                self.alu(difference, Alu::Xor, correction)
            }
        };
        self.alu(top, Alu::ShiftRight, 63)
    }
}
