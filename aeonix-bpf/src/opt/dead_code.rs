//! Removes the instructions and block parameters that no effect, branch or result depends on, also those that
//! only feed one another around a loop. Loops themselves stay, since they use up the budget.

use super::rewrite::retain_parameters;
use crate::ir::{Function, Instruction, Operand, Terminator, Value};

/// What each value is computed from. This pass runs often, so the values' lists are linked through one table.
struct Inputs {
    /// By value: where its list starts.
    first: Vec<Option<u32>>,
    /// An input, and where the list goes on.
    links: Vec<(Value, Option<u32>)>,
}

impl Inputs {
    fn add(&mut self, value: Value, input: Operand) {
        if let Operand::Value(input) = input {
            let next = self.first[value.index()].replace(self.links.len() as u32);
            self.links.push((input, next));
        }
    }

    fn of(&self, value: Value) -> impl Iterator<Item = Value> {
        let link = |position: Option<u32>| position.map(|position| self.links[position as usize]);
        std::iter::successors(link(self.first[value.index()]), move |&(_, next)| link(next))
            .map(|(input, _)| input)
    }
}

pub fn run(function: &mut Function) -> bool {
    let count = function.value_count as usize;
    let mut inputs = Inputs { first: vec![None; count], links: Vec::with_capacity(2 * count) };
    let mut pending: Vec<Value> = Vec::with_capacity(count);
    for block in &function.blocks {
        for Instruction { results, operation, .. } in &block.instructions {
            if operation.is_removable() {
                for &result in results {
                    operation.for_each_operand(|operand| inputs.add(result, operand));
                }
            } else {
                operation.for_each_operand(|operand| pending.extend(operand.value()));
            }
        }
        match &block.terminator {
            Terminator::Jump(_) => {}
            Terminator::Branch { left, right, .. } => {
                pending.extend(left.value().into_iter().chain(right.value()))
            }
            Terminator::Switch { selector, .. } => pending.extend(selector.value()),
            Terminator::Return(results) => pending.extend(results.iter().filter_map(|result| result.value())),
        }
        for target in block.terminator.edges() {
            for (&parameter, &argument) in function[target.block].parameters.iter().zip(&target.arguments) {
                inputs.add(parameter, argument);
            }
        }
    }

    let mut live = vec![false; count];
    while let Some(value) = pending.pop() {
        if !std::mem::replace(&mut live[value.index()], true) {
            pending.extend(inputs.of(value));
        }
    }

    let size = function.size();
    for block in &mut function.blocks {
        block.instructions.retain(|instruction| {
            !instruction.operation.is_removable()
                || instruction.results.iter().any(|result| live[result.index()])
        });
    }
    retain_parameters(function, |parameter| live[parameter.index()]) || function.size() != size
}
