//! The rules that every module keeps, checked without trusting whatever made it.
//!
//! An unreachable block must be well formed, but may use values that are defined nowhere.

mod operation;
#[cfg(test)]
mod tests;

use aeonix_format::{Action, HostCall, Trigger};

use super::dominators::Dominators;
use super::flow::Flow;
use super::{BlockId, Function, FunctionId, Module, Operand, Operation, Terminator, Value};

/// Leaves with an error unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

use require;

/// Checks a whole module. The error says which rule is broken, and where.
pub fn verify(module: &Module) -> Result<(), String> {
    verify_interface(module)?;
    let mut waits = Vec::with_capacity(module.functions.len());
    for (index, function) in module.functions.iter().enumerate() {
        verify_function(module, FunctionId::new(index), function)?;
        waits.push(function.instructions().any(|instruction| match instruction.operation {
            Operation::Call { function, .. } => waits[function.index()],
            Operation::Request { .. } => true,
            _ => false,
        }));
    }
    for entry in &module.entries {
        let index = entry.function.index();
        let function = find(&module.functions, "f", index)?;
        require!(
            function[Function::ENTRY].parameters.is_empty() && function.result_count == 1,
            "the entry f{index} must take nothing and return one status"
        );
        require!(
            !(waits[index] && matches!(entry.trigger, Trigger::Probe(_))),
            "the probe f{index} reaches a request"
        );
        if let Some(missed) = entry.missed {
            find(&module.interface.losses, "loss", missed.index())?;
        }
    }
    for &entry in module.plans.iter().flat_map(|plan| &plan.entries) {
        find(&module.entries, "entry ", entry as usize)?;
    }
    Ok(())
}

/// Checks one function, given that those before it are sound. Of those, [outlines](Function::outline) are enough.
pub(crate) fn verify_function(module: &Module, id: FunctionId, function: &Function) -> Result<(), String> {
    verify_shape(module, id, function)
        .and_then(|()| verify_flow(function))
        .map_err(|error| format!("f{} `{}`: {error}", id.0, function.name))
}

fn find<'a, T>(list: &'a [T], prefix: &str, index: usize) -> Result<&'a T, String> {
    list.get(index).ok_or_else(|| format!("{prefix}{index} does not exist"))
}

fn verify_interface(module: &Module) -> Result<(), String> {
    let interface = &module.interface;
    require!(module.initial.len() == interface.states.len(), "each state needs one list of initial bytes");
    for (state, initial) in interface.states.iter().zip(&module.initial) {
        require!(
            initial.len() <= state.content.size() as usize,
            "`{}` has too many initial bytes",
            state.name
        );
    }
    for config in &interface.configs {
        let end = config.offset as usize + config.layout.size() as usize;
        require!(end <= module.constants.len(), "`{}` lies outside the constants", config.name);
    }
    for output in &interface.outputs {
        if let Action::Spawn { loss, .. } | Action::Text { loss, .. } = output.action {
            find(&interface.losses, "loss", loss.index())?;
        } else if let Action::Show { state, .. } = output.action {
            find(&interface.states, "state", state.index())?;
        }
    }
    for request in &interface.requests {
        if let HostCall::ListKeys(state) | HostCall::Total(state) = request.call {
            find(&interface.states, "state", state.index())?;
        } else if let HostCall::KeyAt(list) = request.call {
            find(&interface.requests, "request", list.index())?;
        } else if let HostCall::Extern(position) = request.call {
            find(&interface.externs, "extern", position as usize)?;
        }
    }
    Ok(())
}

/// Checks all that can be seen in one instruction or terminator at a time.
fn verify_shape(module: &Module, id: FunctionId, function: &Function) -> Result<(), String> {
    require!(!function.blocks.is_empty(), "it has no block");
    for (index, block) in function.blocks.iter().enumerate() {
        for instruction in &block.instructions {
            operation::verify(module, id, instruction)
                .map_err(|error| format!("b{index}: `{instruction}`: {error}"))?;
        }
        verify_terminator(function, &block.terminator)
            .map_err(|error| format!("b{index}: `{}`: {error}", block.terminator))?;
    }
    Ok(())
}

fn verify_terminator(function: &Function, terminator: &Terminator) -> Result<(), String> {
    for target in terminator.targets() {
        let wanted = find(&function.blocks, "b", target.block.index())?.parameters.len();
        require!(target.block != Function::ENTRY, "nothing may jump to the entry block");
        require!(target.arguments.len() == wanted, "b{} takes {wanted} arguments", target.block.0);
    }
    match terminator {
        Terminator::Return(results) => {
            let wanted = function.result_count;
            require!(results.len() == wanted as usize, "the function has {wanted} results");
        }
        Terminator::Switch { cases, arms, .. } => {
            for case in cases {
                find(arms, "arm ", case.arm as usize)?;
                require!(case.low <= case.high, "a case is empty");
            }
            require!(
                cases.is_sorted_by(|one, next| one.high < next.low),
                "the cases overlap or are out of order"
            );
        }
        Terminator::Jump(_) | Terminator::Branch { .. } => {}
    }
    Ok(())
}

/// Checks that the flow is reducible and that each value has one definition, which dominates its uses.
fn verify_flow(function: &Function) -> Result<(), String> {
    let definitions = find_definitions(function)?;
    let flow = Flow::of(function);
    let dominators = Dominators::of(&flow);
    for &block in &flow.order {
        for next in function[block].terminator.successors() {
            require!(
                !flow.is_back_edge(block, next) || dominators.dominates(next, block),
                "the loop through b{} and b{} has more than one way in",
                next.0,
                block.0
            );
        }
        let mut undefined = None;
        let mut check = |operand: Operand, before: usize| {
            let Operand::Value(value) = operand else { return };
            let is_defined = match definitions.get(value.index()) {
                Some(&Some((home, after))) if home == block => after <= before,
                Some(&Some((home, _))) => flow.is_reachable(home) && dominators.dominates(home, block),
                _ => false,
            };
            if !is_defined {
                undefined.get_or_insert(value);
            }
        };
        let instructions = &function[block].instructions;
        for (position, instruction) in instructions.iter().enumerate() {
            instruction.operation.for_each_operand(|operand| check(operand, position));
        }
        function[block].terminator.for_each_operand(|operand| check(operand, instructions.len()));
        if let Some(value) = undefined {
            return Err(format!("b{}: v{} is not defined on every path to its use", block.0, value.0));
        }
    }
    Ok(())
}

/// Each value's block, and how many of that block's instructions have run once it is defined.
fn find_definitions(function: &Function) -> Result<Vec<Option<(BlockId, usize)>>, String> {
    let mut definitions = vec![None; function.value_count as usize];
    let mut define = |values: &[Value], block: BlockId, after: usize| {
        for value in values {
            require!(value.0 < function.value_count, "v{} is past the function's count of values", value.0);
            require!(
                definitions[value.index()].replace((block, after)).is_none(),
                "v{} is defined twice",
                value.0
            );
        }
        Ok(())
    };
    for block in function.block_ids() {
        define(&function[block].parameters, block, 0)?;
        for (after, instruction) in (1..).zip(&function[block].instructions) {
            define(&instruction.results, block, after)?;
        }
    }
    Ok(definitions)
}
