//! Which calls to inline.
//!
//! A call that stays costs far more than a machine's call, since the back end cuts the function there. So the
//! limits are generous, and what keeps the module linear in its source is one allowance for all copies.

use aeonix_format::{Build, Trigger};

use crate::ir::{Function, FunctionId, Module, Operation, Terminator};
use crate::opt::dead_functions::callees;

/// A body of this size is no larger than the call and the check of its status, so it is always inlined.
const TINY: usize = 8;
/// A body of this size is copied to any number of places, while the allowance lasts.
const SMALL: usize = 150;
/// No function grows past this size, except by tiny bodies, and except a small entry, which only wraps its units.
const HUGE: usize = 10_000;
/// Copies may add this much to the module, plus its own size.
const ALLOWANCE: usize = 20_000;

pub struct Plan {
    /// By function: for each of its calls, in order, whether it is inlined.
    pub choices: Vec<Vec<bool>>,
    /// The functions that stay and take others in, callers first.
    pub expanded: Vec<FunctionId>,
    /// By function: how often its present body is still needed.
    uses: Vec<usize>,
}

/// A function as it will be once its own calls are inlined.
struct Shape {
    size: usize,
    has_switch: bool,
}

impl Plan {
    pub fn new(module: &Module, build: Build) -> Plan {
        let mut is_entry = vec![false; module.functions.len()];
        for entry in &module.entries {
            is_entry[entry.function.index()] = true;
        }
        let choices = choose(module, build, &is_entry);

        let mut stays = is_entry.clone();
        let mut uses = vec![0; module.functions.len()];
        let mut expanded = Vec::new();
        for (index, function) in module.functions.iter().enumerate().rev() {
            // Without optimisation, a switch is worth moving only if it ends up in an entry.
            let expands =
                stays[index] && (build.optimise || is_entry[index]) && choices[index].contains(&true);
            let is_kept_as_it_is = stays[index] && !expands;
            let expansions = uses[index] + usize::from(expands);
            for (callee, &is_inlined) in callees(function).zip(&choices[index]) {
                uses[callee.index()] += if is_inlined { expansions } else { 0 };
                stays[callee.index()] |= is_kept_as_it_is || (!is_inlined && expansions > 0);
            }
            uses[index] += usize::from(stays[index]);
            expanded.extend(expands.then_some(FunctionId::new(index)));
        }
        Plan { choices, expanded, uses }
    }

    /// Counts one use of the function's body, and says whether it is the last.
    pub fn use_body(&mut self, function: FunctionId) -> bool {
        self.uses[function.index()] -= 1;
        self.uses[function.index()] == 0
    }
}

fn choose(module: &Module, build: Build, is_entry: &[bool]) -> Vec<Vec<bool>> {
    let mut references: Vec<usize> = is_entry.iter().map(|&is_entry| is_entry.into()).collect();
    for callee in module.functions.iter().flat_map(callees) {
        references[callee.index()] += 1;
    }
    let mut allowance = ALLOWANCE + module.functions.iter().map(Function::size).sum::<usize>();
    let mut shapes: Vec<Shape> = Vec::with_capacity(module.functions.len());
    let mut choices = Vec::with_capacity(module.functions.len());
    for ((function, &is_entry), are_hot) in module.functions.iter().zip(is_entry).zip(hot_calls(module)) {
        let has_switch =
            function.blocks.iter().any(|block| matches!(block.terminator, Terminator::Switch { .. }));
        let mut caller = Shape { size: function.size(), has_switch };
        let choose_one = |(id, is_hot): (FunctionId, bool)| {
            let callee = &shapes[id.index()];
            let is_free = references[id.index()] == 1 || callee.size <= TINY;
            // Only a switch in the entry's own function can become tail calls.
            let is_wanted = (build.tail_calls && callee.has_switch)
                || (build.optimise && (is_free || is_hot && (is_entry || callee.size <= SMALL)));
            let fits = callee.size <= TINY
                || caller.size + callee.size <= HUGE
                || (is_entry && caller.size <= SMALL);
            let cost = if is_free { 0 } else { callee.size };
            let is_inlined = is_wanted && fits && cost <= allowance;
            if is_inlined {
                allowance -= cost;
                caller.size += callee.size;
                caller.has_switch |= callee.has_switch;
            }
            is_inlined
        };
        choices.push(callees(function).zip(are_hot).map(choose_one).collect());
        shapes.push(caller);
    }
    choices
}

/// By function: for each of its calls, whether a hook or a loop leads to it. Any other is made once in a run that the
/// loader starts, so a copy would only slow the compiler down.
fn hot_calls(module: &Module) -> Vec<Vec<bool>> {
    let mut is_hot = vec![false; module.functions.len()];
    for entry in &module.entries {
        is_hot[entry.function.index()] |= matches!(entry.trigger, Trigger::Probe(_));
    }
    let mut calls = vec![Vec::new(); module.functions.len()];
    for (index, function) in module.functions.iter().enumerate().rev() {
        // Blocks are in reverse postorder, so a loop lies between a jump back and its target.
        let mut loop_start = usize::MAX;
        for (position, block) in function.blocks.iter().enumerate().rev() {
            loop_start = block.terminator.successors().map(|next| next.index()).fold(loop_start, usize::min);
            for instruction in block.instructions.iter().rev() {
                if let Operation::Call { function: callee, .. } = instruction.operation {
                    let is_hot_call = is_hot[index] || loop_start <= position;
                    is_hot[callee.index()] |= is_hot_call;
                    calls[index].push(is_hot_call);
                }
            }
        }
        calls[index].reverse();
    }
    calls
}
