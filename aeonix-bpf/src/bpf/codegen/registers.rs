//! Register allocation onto r0 to r9, by `regalloc2`.

use aeonix_format::isa::{R9, Register};
use regalloc2::{
    Edit, Function, Inst, InstOrEdit, InstRange, MachineEnv, Operand as Constraint, OperandKind, Output,
    PReg, PRegSet, RegClass, RegallocOptions, VReg,
};

use super::emit::Scratch;
use super::select::{Action, Selection};

/// Holds the frame's address in a segment that has a frame.
pub const FRAME: Register = R9;

pub fn physical(register: Register) -> PReg {
    PReg::new(register.0.into(), RegClass::Int)
}

fn set(numbers: std::ops::Range<u8>) -> PRegSet {
    numbers.fold(PRegSet::empty(), |set, number| set.with(physical(Register(number))))
}

/// What a helper destroys. The allocator wants a register that takes a result left out.
pub fn helper_clobbers(has_result: bool) -> PRegSet {
    set(u8::from(has_result)..6)
}

pub fn allocate(selection: &Selection, has_frame: bool, context: &mut regalloc2::Ctx) -> Output {
    // The kernel saves r6 to r9 on entry only if a routine uses them, so the others are cheaper.
    let machine = MachineEnv {
        preferred_regs_by_class: [set(0..6), PRegSet::empty(), PRegSet::empty()],
        non_preferred_regs_by_class: [
            set(6..FRAME.0 + u8::from(!has_frame)),
            PRegSet::empty(),
            PRegSet::empty(),
        ],
        scratch_by_class: [None; 3],
        fixed_stack_slots: Vec::new(),
    };
    let options = RegallocOptions { validate_ssa: cfg!(debug_assertions), ..Default::default() };
    let output = regalloc2::run_with_ctx(selection, &machine, &options, context)
        .expect("no node needs more registers than there are")
        .clone();
    if cfg!(debug_assertions) {
        let mut checker = regalloc2::checker::Checker::new(selection, &machine);
        checker.prepare(&output);
        checker.run().expect("the allocation keeps every value");
    }
    output
}

/// The positions of the edits that save a register which may hold nothing, in order.
///
/// To move a value between two spill slots, the allocator may borrow a register and save it first, whether it is in
/// use or not. The verifier refuses to read one that was never written, or that a helper has destroyed.
pub fn saves_of_nothing(selection: &Selection, output: &Output) -> Vec<usize> {
    let (mut found, mut position) = (Vec::new(), 0);
    if output.num_spillslots == 0 {
        return found;
    }
    let bit = |register: Option<PReg>| register.map_or(0_u16, |register| 1 << register.hw_enc());
    // For each block, a bit for each register that every way into it has written.
    let mut written_before = vec![u16::MAX; selection.blocks.len()];
    written_before[0] = 0;
    for (number, block) in selection.blocks.iter().enumerate() {
        let mut written = written_before[number];
        for step in output.block_insts_and_edits(selection, regalloc2::Block::new(number)) {
            match step {
                InstOrEdit::Edit(Edit::Move { from, to }) => {
                    found.extend((bit(from.as_reg()) & !written != 0).then_some(position));
                    written |= bit(from.as_reg()) | bit(to.as_reg());
                    position += 1;
                }
                InstOrEdit::Inst(node) => {
                    selection.inst_clobbers(node).into_iter().for_each(|lost| written &= !bit(Some(lost)));
                    let scratch = match selection.nodes[node.index()].action {
                        Action::Other(_, Scratch::Registers(count)) => count,
                        _ => 0,
                    };
                    let operands = selection.inst_operands(node).iter().zip(output.inst_allocs(node));
                    for (position, (operand, at)) in operands.enumerate() {
                        // The node's code may leave a scratch register as it was.
                        if position < scratch {
                            written &= !bit(at.as_reg());
                        } else if operand.kind() == OperandKind::Def {
                            written |= bit(at.as_reg());
                        }
                    }
                }
            }
        }
        block.successors.iter().for_each(|next| written_before[next.index()] &= written);
    }
    found
}

impl Function for Selection<'_> {
    fn num_insts(&self) -> usize {
        self.nodes.len()
    }

    fn num_blocks(&self) -> usize {
        self.blocks.len()
    }

    fn entry_block(&self) -> regalloc2::Block {
        regalloc2::Block::new(0)
    }

    fn block_insns(&self, block: regalloc2::Block) -> InstRange {
        let nodes = &self.blocks[block.index()].nodes;
        InstRange::new(Inst::new(nodes.start), Inst::new(nodes.end))
    }

    fn block_succs(&self, block: regalloc2::Block) -> &[regalloc2::Block] {
        &self.blocks[block.index()].successors
    }

    fn block_preds(&self, block: regalloc2::Block) -> &[regalloc2::Block] {
        &self.blocks[block.index()].predecessors
    }

    fn block_params(&self, block: regalloc2::Block) -> &[VReg] {
        &self.blocks[block.index()].parameters
    }

    fn is_ret(&self, node: Inst) -> bool {
        matches!(self.nodes[node.index()].action, Action::Return(_))
    }

    fn is_branch(&self, node: Inst) -> bool {
        matches!(self.nodes[node.index()].action, Action::Branch(..) | Action::Jump)
    }

    fn branch_blockparams(&self, block: regalloc2::Block, _: Inst, _: usize) -> &[VReg] {
        &self.blocks[block.index()].arguments
    }

    fn inst_operands(&self, node: Inst) -> &[Constraint] {
        &self.nodes[node.index()].operands
    }

    fn inst_clobbers(&self, node: Inst) -> PRegSet {
        match self.nodes[node.index()].action {
            Action::Other(instruction, Scratch::Helpers) => helper_clobbers(!instruction.results.is_empty()),
            Action::SharedDivision => helper_clobbers(true),
            _ => PRegSet::empty(),
        }
    }

    fn num_vregs(&self) -> usize {
        self.value_count as usize
    }

    fn spillslot_size(&self, _: RegClass) -> usize {
        1
    }
}
