//! Edits that several passes make.

use crate::ir::{Block, BlockId, Function, Operand, Value};

/// Values that stand for other operands.
pub struct Substitution {
    replacements: Vec<Option<Operand>>,
}

impl Substitution {
    pub fn new(function: &Function) -> Self {
        Substitution { replacements: vec![None; function.value_count as usize] }
    }

    /// The replacement may itself be replaced, earlier or later, but must not lead back to the value.
    pub fn set(&mut self, value: Value, replacement: Operand) {
        self.replacements[value.index()] = Some(replacement);
    }

    pub fn replaces(&self, value: Value) -> bool {
        self.replacements[value.index()].is_some()
    }

    /// What the operand stands for in the end.
    #[inline]
    pub fn resolve(&mut self, mut operand: Operand) -> Operand {
        while let Operand::Value(value) = operand
            && let Some(next) = self.replacements[value.index()]
        {
            // Skipping every other link keeps long chains from being walked again and again.
            operand = next.value().and_then(|next| self.replacements[next.index()]).unwrap_or(next);
            self.replacements[value.index()] = Some(operand);
        }
        operand
    }

    pub fn apply(&mut self, function: &mut Function) {
        for block in &mut function.blocks {
            map_operands(block, |operand| self.resolve(operand));
        }
    }
}

pub fn for_each_use(block: &Block, mut visit: impl FnMut(Value)) {
    let mut visit = |operand: Operand| operand.value().into_iter().for_each(&mut visit);
    for instruction in &block.instructions {
        instruction.operation.for_each_operand(&mut visit);
    }
    block.terminator.for_each_operand(visit);
}

pub fn map_operands(block: &mut Block, mut map: impl FnMut(Operand) -> Operand) {
    for instruction in &mut block.instructions {
        instruction.operation.for_each_operand_mut(|operand| *operand = map(*operand));
    }
    block.terminator.for_each_operand_mut(|operand| *operand = map(*operand));
}

/// The block's parameters and the results of its instructions.
pub fn definitions(block: &Block) -> impl Iterator<Item = Value> {
    block
        .parameters
        .iter()
        .chain(block.instructions.iter().flat_map(|instruction| &instruction.results))
        .copied()
}

pub fn map_definitions(block: &mut Block, mut map: impl FnMut(Value) -> Value) {
    let results = block.instructions.iter_mut().flat_map(|instruction| &mut instruction.results);
    block.parameters.iter_mut().chain(results).for_each(|value| *value = map(*value));
}

/// Moves a block out of its function, and leaves an empty one that leads nowhere.
pub fn take_block(function: &mut Function, block: BlockId) -> Block {
    let empty = Block::new(function[block].location);
    std::mem::replace(&mut function[block], empty)
}

/// Keeps only these blocks, in this order. They must start with the entry and jump only to one another.
pub fn arrange_blocks(function: &mut Function, order: &[BlockId]) {
    if order.iter().copied().eq(function.block_ids()) {
        return;
    }
    let mut renamed = vec![Function::ENTRY; function.blocks.len()];
    for (position, block) in order.iter().enumerate() {
        renamed[block.index()] = BlockId::new(position);
    }
    function.blocks = order.iter().map(|&block| take_block(function, block)).collect();
    for target in function.blocks.iter_mut().flat_map(|block| block.terminator.targets_mut()) {
        target.block = renamed[target.block.index()];
    }
}

/// Drops the block parameters that are not to be kept, with their arguments. The function's own all stay. Says
/// whether it dropped any.
pub fn retain_parameters(function: &mut Function, keep: impl Fn(Value) -> bool) -> bool {
    if function.blocks[1..].iter().flat_map(|block| &block.parameters).all(|&parameter| keep(parameter)) {
        return false;
    }
    let mut lists: Vec<_> =
        function.blocks.iter_mut().map(|block| std::mem::take(&mut block.parameters)).collect();
    for target in function.blocks.iter_mut().flat_map(|block| block.terminator.targets_mut()) {
        let mut parameters = lists[target.block.index()].iter();
        target.arguments.retain(|_| parameters.next().is_some_and(|&parameter| keep(parameter)));
    }
    lists[1..].iter_mut().for_each(|list| list.retain(|&parameter| keep(parameter)));
    function.blocks.iter_mut().zip(lists).for_each(|(block, list)| block.parameters = list);
    true
}
