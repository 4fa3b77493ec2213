//! The calling convention between segments.
//!
//! Without recursion, each function can have fixed slots for its arguments, its results and the segment to
//! return to. A call is then a jump, and takes none of the kernel's eight frames.

use std::collections::BTreeSet;

use aeonix_format::memory::run;

use super::{Slots, code, load, store};
use crate::ir::{
    Arithmetic, Function, FunctionId, Instruction, Module, Operand, Operation, Place, SlotId, Terminator,
    status,
};

/// The functions that `root` calls, directly or not.
pub fn callees(module: &Module, root: &Function) -> BTreeSet<FunctionId> {
    let mut found = BTreeSet::new();
    let mut pending = vec![root];
    while let Some(caller) = pending.pop() {
        for instruction in caller.instructions() {
            if let Operation::Call { function, .. } = instruction.operation
                && found.insert(function)
            {
                pending.push(&module.functions[function.index()]);
            }
        }
    }
    found
}

pub struct Linkage {
    pub arguments: Vec<SlotId>,
    pub results: Vec<SlotId>,
    pub return_to: SlotId,
}

impl Linkage {
    pub fn new(function: &Function, slots: &mut Slots) -> Self {
        Linkage {
            arguments: function[Function::ENTRY].parameters.iter().map(|_| slots.add_word()).collect(),
            results: (0..function.result_count).map(|_| slots.add_word()).collect(),
            return_to: slots.add_word(),
        }
    }

    /// The function, changed to take and give its values in the slots and to return its caller's code.
    pub fn adapt(&self, function: &Function) -> Function {
        let mut function = function.clone();
        let location = function.location;
        let entry = &mut function[Function::ENTRY];
        let loads = std::iter::zip(entry.parameters.drain(..), &self.arguments);
        entry.instructions.splice(0..0, loads.map(|(value, &slot)| load(value, slot, location)));
        for block in function.block_ids() {
            let Terminator::Return(results) = function[block].terminator.clone() else { continue };
            let next = function.new_value();
            let block = &mut function[block];
            let stores = std::iter::zip(&self.results, results);
            block.instructions.extend(stores.map(|(&slot, result)| store(slot, result, block.location)));
            block.instructions.push(load(next, self.return_to, block.location));
            block.terminator = Terminator::Return(vec![next.into()]);
        }
        function
    }
}

/// An entry's function, changed to return [`code::LEAVE`]. If the loader runs it, it first stores its outcome.
pub fn adapt_entry(function: &Function, header: Option<SlotId>) -> Function {
    const FIRST_OUTCOME: i64 = run::FINISHED as i64 - status::FINISHED;
    const _: () = assert!(FIRST_OUTCOME + status::FAULTED == run::FAULTED as i64);
    const _: () = assert!(FIRST_OUTCOME + status::STOPPED == run::STOPPED as i64);

    let mut function = function.clone();
    for block in function.block_ids() {
        let Terminator::Return(results) = &mut function[block].terminator else { continue };
        let status = std::mem::replace(results, vec![code::LEAVE.into()])[0];
        let Some(header) = header else { continue };
        let location = function[block].location;
        let outcome = match status {
            Operand::Constant(status) => Operand::Constant(FIRST_OUTCOME + status),
            Operand::Value(_) => {
                let sum = function.new_value();
                let operation = Operation::Arithmetic(Arithmetic::Add, status, FIRST_OUTCOME.into());
                function[block].instructions.push(Instruction {
                    results: [sum].into_iter().collect(),
                    operation,
                    location,
                });
                sum.into()
            }
        };
        function[block].instructions.push(store(Place::from(header).plus(run::OUTCOME), outcome, location));
    }
    function
}
