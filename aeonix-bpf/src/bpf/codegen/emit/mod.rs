//! Writes out the machine code of one segment whose registers are allocated.

mod collections;
mod intrinsics;
mod map_values;
mod memory;
mod output;
mod syscalls;

use aeonix_format::Probe;
use aeonix_format::isa::{Condition, Helper, R0, R1, R2, R3, R10, Register, Source};
use regalloc2::{Allocation, Edit, InstOrEdit};
use smallvec::SmallVec;

use super::builder::Builder;
use super::placement::{Frame, Placed, Spill};
use super::registers::{FRAME, saves_of_nothing};
use super::select::{Action, Node, virtual_register};
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::MapId;
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::segment::code;
use crate::bpf::storage::StoragePlan;
use crate::ir::{Instruction, Operand, Operation, Space, Value};

pub use self::intrinsics::{needs_context, needs_task, reads_any_memory};

/// The registers that an operation's code may destroy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scratch {
    /// This many, of the allocator's choice.
    Registers(usize),
    /// r0 to r5, as calling a helper does. A result is left in r0.
    Helpers,
}

pub fn scratch_for(operation: &Operation, storage: &StoragePlan) -> Scratch {
    match operation {
        Operation::Update { at, .. } if matches!(at.space, Space::State(state) if storage.collection(state).is_some()) => {
            Scratch::Helpers
        }
        Operation::Copy { length, .. } if memory::inline_size(*length).is_some() => Scratch::Registers(3),
        Operation::Zero { size, .. } if memory::inline_size((*size).into()).is_some() => {
            Scratch::Registers(2)
        }
        Operation::Load { .. }
        | Operation::Store { .. }
        | Operation::Update { .. }
        | Operation::Loss { .. }
        | Operation::Stop { .. } => Scratch::Registers(2),
        Operation::Intrinsic(intrinsic) if intrinsics::stored_intrinsic(*intrinsic).is_some() => {
            Scratch::Registers(0)
        }
        Operation::Request { .. } => Scratch::Registers(1),
        _ => Scratch::Helpers,
    }
}

/// What all the code of one entry has in common.
pub struct Setting<'a> {
    pub storage: &'a StoragePlan,
    /// `None` for a unit that the loader runs.
    pub probe: Option<&'a Probe>,
    /// Whether reads wait for their pages, as only a hook in user code can.
    pub can_sleep: bool,
    pub frame: &'a Frame,
    pub frames: MapId,
    /// Where the entry's frame starts in an element of `frames`.
    pub frame_start: u32,
}

/// How a segment hands on the code that it returns.
pub enum Role<'a> {
    /// It is a function, and this is its number.
    Callable(usize),
    /// It starts a probe's program, and this writes what follows.
    First(&'a mut dyn FnMut(&mut Assembler, i32)),
}

/// Writes the segment. If it has a frame, that must be in its register already.
pub fn emit_segment(
    code: &mut Assembler,
    builder: &mut Builder,
    setting: &Setting,
    placed: &Placed,
    role: Role,
) {
    let impossible = code.label();
    if placed.selection.is_large {
        let inlined = [Helper::MapLookupElem, Helper::GetSmpProcessorId];
        code.wrappers = inlined
            .map(|helper| (helper, builder.runtime_routine(RuntimeRoutine::Wrapper(helper), code.location)))
            .into();
    }
    let mut emitter =
        Emitter { code, builder, setting, placed, role, impossible, values: Vec::new(), scratch: Vec::new() };
    emitter.blocks();
    // There is no program of this number, so the run is reported as missed.
    emitter.code.bind(impossible);
    emitter.leave((code::TAIL_CALL + code::NUMBER).into());
}

struct Emitter<'a, 'role> {
    code: &'a mut Assembler,
    builder: &'a mut Builder,
    setting: &'a Setting<'a>,
    placed: &'a Placed<'a>,
    role: Role<'role>,
    /// Where the checks lead that only the verifier needs. They never join again, so they add no paths.
    impossible: Label,
    /// Where the current node's values are.
    values: Vec<(regalloc2::VReg, Allocation)>,
    /// The current node's scratch registers, unless it has the helpers'.
    scratch: Vec<Register>,
}

fn register(allocation: Allocation) -> Register {
    Register(allocation.as_reg().expect("the operand asked for a register").hw_enc() as u8)
}

impl Emitter<'_, '_> {
    fn blocks(&mut self) {
        let (selection, allocation) = (&self.placed.selection, &self.placed.allocation);
        let steps = |block: usize| allocation.block_insts_and_edits(selection, regalloc2::Block::new(block));
        let mut labels: Vec<Label> = selection.blocks.iter().map(|_| self.code.label()).collect();
        // A block that does nothing but jump shares its target's label, and is left out.
        let mut is_skipped = vec![false; labels.len()];
        for (number, block) in selection.blocks.iter().enumerate().skip(1).rev() {
            if let ([next], 1) = (block.successors.as_slice(), steps(number).count()) {
                (labels[number], is_skipped[number]) = (labels[next.index()], true);
            }
        }
        let written: Vec<usize> = (0..labels.len()).filter(|&number| !is_skipped[number]).collect();
        let (saves_of_nothing, mut edits) = (saves_of_nothing(selection, allocation), 0);
        for (position, &number) in written.iter().enumerate() {
            self.code.bind(labels[number]);
            let targets: SmallVec<[Label; 2]> =
                selection.blocks[number].successors.iter().map(|to| labels[to.index()]).collect();
            let next = written.get(position + 1).map(|&next| labels[next]);
            for step in steps(number) {
                match step {
                    InstOrEdit::Edit(&Edit::Move { from, to }) => {
                        if saves_of_nothing.binary_search(&edits).is_ok() {
                            self.code.constant(register(from), 0);
                        }
                        edits += 1;
                        self.transfer(from, to)
                    }
                    InstOrEdit::Inst(at) => {
                        self.node(&selection.nodes[at.index()], allocation.inst_allocs(at), &targets, next)
                    }
                }
            }
        }
    }

    fn node(&mut self, node: &Node, allocations: &[Allocation], targets: &[Label], next: Option<Label>) {
        self.code.location = node.location;
        let operand = |position: usize| register(allocations[position]);
        let source = |immediate: Option<i32>, position| {
            immediate.map_or_else(|| operand(position).into(), Source::from)
        };
        match node.action {
            Action::Constant(constant) => self.code.constant(operand(0), constant),
            Action::HiddenZero => self.code.hidden_zero(operand(0)),
            Action::Alu(operation, immediate) => self.code.alu(operand(0), operation, source(immediate, 2)),
            Action::KeepLowHalf => self.code.keep_low_half(operand(0)),
            Action::SharedDivision => self.call_runtime(RuntimeRoutine::Divide),
            Action::Jump => self.code.jump(targets[0]),
            Action::Branch(condition, immediate) => {
                let (condition, taken, otherwise) = if Some(targets[0]) == next {
                    (negated(condition), targets[1], targets[0])
                } else {
                    (condition, targets[0], targets[1])
                };
                self.code.branch(operand(0), condition, source(immediate, 1), taken);
                self.code.jump(otherwise);
            }
            Action::Return(immediate) => self.leave(source(immediate, 0)),
            Action::Other(instruction, scratch) => {
                self.values.clear();
                self.values
                    .extend(node.operands.iter().map(|each| each.vreg()).zip(allocations.iter().copied()));
                self.scratch.clear();
                if let Scratch::Registers(count) = scratch {
                    self.scratch.extend((0..count).map(operand));
                }
                self.instruction(instruction);
            }
        }
    }

    fn instruction(&mut self, instruction: &Instruction) {
        match &instruction.operation {
            Operation::Intrinsic(intrinsic) => {
                self.intrinsic(*intrinsic, register(self.allocation(instruction.results[0])))
            }
            Operation::Peek { address, size, loss } => self.peek(*address, *size, *loss),
            Operation::ReadMemory { to, address, length, until_zero } => {
                self.read_memory(*to, *address, *length, *until_zero)
            }
            Operation::TaskId { task, thread } => self.task_id(*task, *thread),
            Operation::KernelStack { to } => self.kernel_stack(*to),
            Operation::UserStack { walk } => self.user_stack(*walk),

            Operation::Load { from, width } => {
                self.load(register(self.allocation(instruction.results[0])), *from, *width)
            }
            Operation::Store { to, width, value } => self.store(*to, *width, *value),
            Operation::Copy { to, from, length } => self.copy((*to).into(), (*from).into(), *length),
            Operation::Zero { to, size } => self.zero((*to).into(), *size),
            Operation::Update { at, change, value } => self.update(*at, *change, *value),
            Operation::Replace { at, expected, value } => self.replace_word((*at).into(), *expected, *value),
            Operation::Collection { state, key, operation } => self.collection(*state, *key, operation),
            Operation::Emit { output, words, loss } => self.emit(*output, words, *loss),
            Operation::EmitBuffer { from, length, loss } => self.emit_buffer(*from, *length, *loss),
            Operation::Request { request, buffer } => self.request(*request, *buffer),
            Operation::Loss { site, details } => self.loss(*site, details),
            Operation::Signal { number } => self.signal(*number),
            Operation::Stop { status } => self.stop(*status),
            Operation::Arithmetic(..) | Operation::Compare(..) | Operation::Call { .. } => {
                unreachable!("selection has replaced arithmetic, and cutting has replaced calls")
            }
        }
    }

    fn leave(&mut self, code: Source) {
        match (&mut self.role, code) {
            (Role::Callable(_), _) => {
                self.code.copy(R0, code);
                self.code.exit();
            }
            (Role::First(go_on), Source::Immediate(code)) => go_on(self.code, code),
            (Role::First(_), Source::Register(_)) => {
                unreachable!("only a called function returns a computed code")
            }
        }
    }

    fn transfer(&mut self, from: Allocation, to: Allocation) {
        if to.is_reg() {
            return self.fill(register(to), from);
        }
        let (base, offset) = self.spill(to);
        self.code.store(base, offset, register(from));
    }

    fn fill(&mut self, destination: Register, from: Allocation) {
        if from.is_reg() {
            return self.code.copy(destination, register(from));
        }
        let (base, offset) = self.spill(from);
        self.code.load(destination, base, offset);
    }

    fn spill(&self, allocation: Allocation) -> (Register, i16) {
        match self.placed.spill(allocation.as_stack().expect("it is in no register").index()) {
            Spill::Stack(offset) => (R10, offset),
            // A segment with more spills than this reaches is far past the longest routine, and is thrown away.
            Spill::Frame(offset) => (FRAME, i16::try_from(offset).unwrap_or(i16::MAX)),
        }
    }

    fn allocation(&self, value: Value) -> Allocation {
        let found = self.values.iter().find(|(known, _)| *known == virtual_register(value));
        found.expect("the value is an operand of the node").1
    }

    /// The `N` scratch registers. With the helpers', r0 is never among them.
    fn scratch<const N: usize>(&self) -> [Register; N] {
        std::array::from_fn(|position| match self.scratch.as_slice() {
            [] => [R1, R3, R2][position],
            chosen => chosen[position],
        })
    }

    /// Copies an operand to a register.
    fn put(&mut self, destination: Register, operand: Operand) {
        match operand {
            Operand::Constant(constant) => self.code.constant(destination, constant),
            Operand::Value(value) => self.fill(destination, self.allocation(value)),
        }
    }

    /// The register that holds an operand, which is `spare` if it was in none.
    fn in_register(&mut self, operand: Operand, spare: Register) -> Register {
        match operand.value().map(|value| self.allocation(value)) {
            Some(allocation) if allocation.is_reg() => register(allocation),
            _ => {
                self.put(spare, operand);
                spare
            }
        }
    }
}

fn negated(condition: Condition) -> Condition {
    match condition {
        Condition::Equal => Condition::NotEqual,
        Condition::NotEqual => Condition::Equal,
        Condition::Above => Condition::BelowOrEqual,
        Condition::BelowOrEqual => Condition::Above,
        Condition::AboveOrEqual => Condition::Below,
        Condition::Below => Condition::AboveOrEqual,
        Condition::Greater => Condition::LessOrEqual,
        Condition::LessOrEqual => Condition::Greater,
        Condition::GreaterOrEqual => Condition::Less,
        Condition::Less => Condition::GreaterOrEqual,
    }
}
