//! Writes SSA for the passes that give states more code than the source asks for.

use aeonix_format::{Location, StateId};

use crate::ir::{
    Block, BlockId, CollectionOperation, Comparison, Function, Instruction, Module, Operand, Operation,
    Place, SlotId, Terminator,
};

pub struct Writer<'a> {
    pub module: &'a mut Module,
    pub function: Function,
    pub current: BlockId,
    pub location: Location,
}

impl<'a> Writer<'a> {
    pub fn new(module: &'a mut Module, function: Function) -> Self {
        Writer { module, current: Function::ENTRY, location: function.location, function }
    }

    pub fn slot(&mut self, size: u32) -> Place {
        self.module.slots.push(size);
        SlotId::new(self.module.slots.len() - 1).into()
    }

    pub fn ask(&mut self, state: StateId, key: Option<Place>, operation: CollectionOperation) -> Operand {
        self.compute(Operation::Collection { state, key, operation })
    }

    pub fn change(&mut self, state: StateId, key: Option<Place>, operation: CollectionOperation) {
        self.perform(Operation::Collection { state, key, operation });
    }

    pub fn compute(&mut self, operation: Operation) -> Operand {
        let result = self.function.new_value();
        self.perform(operation).results.push(result);
        result.into()
    }

    pub fn perform(&mut self, operation: Operation) -> &mut Instruction {
        let instruction = Instruction { results: Default::default(), operation, location: self.location };
        self.function[self.current].instructions.push_mut(instruction)
    }

    pub fn new_block(&mut self) -> BlockId {
        self.function.add_block(Block::new(self.location))
    }

    pub fn enter(&mut self, block: BlockId) {
        self.function[self.current].terminator = Terminator::Jump(block.into());
        self.current = block;
    }

    pub fn leave_if(
        &mut self,
        left: Operand,
        comparison: Comparison,
        right: impl Into<Operand>,
        to: BlockId,
    ) {
        let (right, next) = (right.into(), self.new_block());
        self.function[self.current].terminator =
            Terminator::Branch { comparison, left, right, then: to.into(), otherwise: next.into() };
        self.current = next;
    }
}
