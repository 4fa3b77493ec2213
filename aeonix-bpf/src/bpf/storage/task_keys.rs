//! Takes the keys out of operations on task storage, which the kernel finds through the task itself.
//!
//! Inside a PID namespace, working out a thread's id costs more than all the rest of such an operation.

use std::borrow::Cow;

use aeonix_format::StateId;

use super::StoragePlan;
use crate::ir::{Module, Operation};

impl StoragePlan {
    /// The result is for the back end alone, since in valid IR each operation on an entry has its key.
    pub fn without_task_keys<'a>(&self, module: &'a Module) -> Cow<'a, Module> {
        if !(0..self.states.len()).map(StateId::new).any(|state| self.is_per_task(state)) {
            return Cow::Borrowed(module);
        }
        let mut module = module.clone();
        let blocks = module.functions.iter_mut().flat_map(|function| &mut function.blocks);
        for instruction in blocks.flat_map(|block| &mut block.instructions) {
            if let Operation::Collection { state, key, .. } = &mut instruction.operation
                && self.is_per_task(*state)
            {
                *key = None;
            }
        }
        crate::opt::remove_unused(&mut module);
        Cow::Owned(module)
    }
}
