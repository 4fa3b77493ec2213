//! Replaces calls by the bodies that they call, and removes the functions that this leaves unused.
//!
//! The [plan](plan) is made from sizes alone, callees first. Then each function that stays is built from the top
//! down, so that an instruction goes straight to its last place however deep its chain of calls was. The last use
//! of a body moves it; only the others copy it.

mod plan;

use aeonix_format::Build;

use self::plan::Plan;
use super::dead_functions;
use super::rewrite::{map_definitions, map_operands};
use crate::ir::{Block, BlockId, Function, FunctionId, Module, Operation, Target, Terminator, Value};

pub fn run(module: &mut Module, build: Build) -> bool {
    let mut plan = Plan::new(module, build);
    let expanded = std::mem::take(&mut plan.expanded);
    // Callers come first here, so the bodies that they take in are still as the plan saw them.
    for &id in &expanded {
        module.functions[id.index()] = expand(module, &mut plan, id);
    }
    if !expanded.is_empty() {
        dead_functions::run(module);
    }
    !expanded.is_empty()
}

/// A body that is yet to be filled in.
struct Pending {
    function: FunctionId,
    /// The first of the blocks that are reserved for it.
    first: BlockId,
    /// The block that takes its results, unless it is the outermost.
    after: Option<BlockId>,
}

fn expand(module: &mut Module, plan: &mut Plan, id: FunctionId) -> Function {
    let outermost = &module.functions[id.index()];
    let mut whole = Function::new(outermost.name.clone(), outermost.location, outermost.result_count);
    whole.blocks.resize(outermost.blocks.len(), Block::new(outermost.location));
    let mut pending = vec![Pending { function: id, first: Function::ENTRY, after: None }];
    while let Some(body) = pending.pop() {
        let source = &mut module.functions[body.function.index()];
        let blocks = if plan.use_body(body.function) {
            std::mem::take(&mut source.blocks)
        } else {
            source.blocks.clone()
        };
        let first_value = whole.value_count;
        whole.value_count += source.value_count;

        let mut choices = plan.choices[body.function.index()].iter();
        for (place, mut block) in (body.first.0..).zip(blocks) {
            relocate(&mut block, &body, first_value);
            let mut place = BlockId(place);
            whole[place].parameters = block.parameters;
            for instruction in block.instructions {
                let is_call = matches!(instruction.operation, Operation::Call { .. });
                let is_inlined = is_call && choices.next() == Some(&true);
                match instruction.operation {
                    Operation::Call { function, arguments } if is_inlined => {
                        let empty = Block::new(instruction.location);
                        let first = BlockId::new(whole.blocks.len());
                        let length = module.functions[function.index()].blocks.len();
                        whole.blocks.resize(first.index() + length, empty.clone());
                        let after =
                            whole.add_block(Block { parameters: instruction.results.into_vec(), ..empty });
                        pending.push(Pending { function, first, after: Some(after) });
                        whole[place].terminator = Terminator::Jump(Target { block: first, arguments });
                        whole[place].location = instruction.location;
                        place = after;
                    }
                    _ => whole[place].instructions.push(instruction),
                }
            }
            (whole[place].terminator, whole[place].location) = (block.terminator, block.location);
        }
    }
    whole
}

/// Gives a block of the body the numbers that it has in the function that takes it in.
fn relocate(block: &mut Block, body: &Pending, first_value: u32) {
    let moved = |value: Value| Value(first_value + value.0);
    map_definitions(block, moved);
    map_operands(block, |operand| operand.value().map_or(operand, |value| moved(value).into()));
    for target in block.terminator.targets_mut() {
        target.block.0 += body.first.0;
    }
    if let (Terminator::Return(results), Some(after)) = (&mut block.terminator, body.after) {
        block.terminator = Terminator::Jump(Target { block: after, arguments: std::mem::take(results) });
    }
}
