//! Makes a program of each `dispatch` arm, and of each place where arms meet again.
//!
//! A tail call never returns, so going on after a `dispatch` is a second tail call. The kernel allows 33 on a
//! path. A `dispatch` in a loop, or past that many, stays a `Switch` and becomes branches.

use super::regions::Regions;
use super::{Slots, code};
use crate::ir::flow::Flow;
use crate::ir::{Block, BlockId, Function, Module, Operation, Target, Terminator};

const MOST_TAIL_CALLS: usize = 33;

/// Each program carries its own copy of the functions that it calls. This bounds those copies, in instructions.
const MOST_COPIED: usize = 50_000;

/// The root functions of the entry's programs, of which at most `spare` follow the first. `root` must already return [`code`]s.
pub fn split_at_dispatches(
    module: &Module,
    mut root: Function,
    slots: &mut Slots,
    spare: usize,
) -> Vec<Function> {
    if !root.blocks.iter().any(|block| matches!(block.terminator, Terminator::Switch { .. })) {
        return vec![root];
    }
    add_preheaders(&mut root);
    let flow = Flow::of(&root);
    let looping = blocks_in_loops(&root, &flow);
    let is_dispatch = |block: &BlockId| matches!(root[*block].terminator, Terminator::Switch { .. });
    let candidates: Vec<BlockId> =
        flow.order.iter().copied().filter(|block| is_dispatch(block) && !looping[block.index()]).collect();
    let called: usize =
        super::calls::callees(module, &root).iter().map(|id| module.functions[id.index()].size()).sum();

    // The longest run of dispatches, from the first on, that stays within the limits.
    let fits = |count: usize| {
        let regions = divide(&root, &flow, &candidates[..count]);
        regions.count() <= spare + 1
            && longest_chain(&flow, &regions) <= MOST_TAIL_CALLS
            && called * programs_with_calls(&root, &flow, &regions).saturating_sub(1) <= MOST_COPIED
    };
    let (mut fitting, mut too_many) = (0, candidates.len().min(spare) + 1);
    while too_many - fitting > 1 {
        let middle = (fitting + too_many) / 2;
        *(if fits(middle) { &mut fitting } else { &mut too_many }) = middle;
    }
    divide(&root, &flow, &candidates[..fitting]).extract(&root, slots, code::TAIL_CALL.into())
}

fn divide(function: &Function, flow: &Flow, dispatches: &[BlockId]) -> Regions {
    let mut is_arm = vec![false; function.blocks.len()];
    for &dispatch in dispatches {
        if let Terminator::Switch { arms, .. } = &function[dispatch].terminator {
            arms.iter().for_each(|arm| is_arm[arm.block.index()] = true);
        }
    }
    let mut regions = Regions::new(function);
    for &block in &flow.order {
        regions.add(block, regions.shared_by_predecessors(flow, block).filter(|_| !is_arm[block.index()]));
    }
    regions
}

/// The most tail calls on any path.
fn longest_chain(flow: &Flow, regions: &Regions) -> usize {
    let mut depths = vec![0; regions.count()];
    for &block in &flow.order {
        let region = regions.of(block);
        for from in flow.predecessors[block.index()].iter().map(|&from| regions.of(from)) {
            if from != region {
                depths[region] = depths[region].max(depths[from] + 1);
            }
        }
    }
    depths.into_iter().max().unwrap_or(0)
}

fn programs_with_calls(function: &Function, flow: &Flow, regions: &Regions) -> usize {
    let mut calls = vec![false; regions.count()];
    for &block in &flow.order {
        let mut instructions = function[block].instructions.iter();
        calls[regions.of(block)] |= instructions.any(|each| matches!(each.operation, Operation::Call { .. }));
    }
    calls.into_iter().filter(|&calls| calls).count()
}

/// Gives each loop one way in, so that its header never starts a program: its back edges would be tail calls.
fn add_preheaders(function: &mut Function) {
    let flow = Flow::of(function);
    for &header in flow.order.iter().filter(|&&block| flow.is_loop_header(block)) {
        let parameters: Vec<_> =
            (0..function[header].parameters.len()).map(|_| function.new_value()).collect();
        let arguments = parameters.iter().map(|&value| value.into()).collect();
        let terminator = Terminator::Jump(Target { block: header, arguments });
        let preheader =
            function.add_block(Block { parameters, terminator, ..Block::new(function[header].location) });
        for &from in
            flow.predecessors[header.index()].iter().filter(|&&from| !flow.is_back_edge(from, header))
        {
            for target in function[from].terminator.targets_mut() {
                if target.block == header {
                    target.block = preheader;
                }
            }
        }
    }
}

fn blocks_in_loops(function: &Function, flow: &Flow) -> Vec<bool> {
    let mut looping = vec![false; function.blocks.len()];
    // Outer loops come first, and take their inner loops with them.
    for &header in &flow.order {
        if looping[header.index()] || !flow.is_loop_header(header) {
            continue;
        }
        looping[header.index()] = true;
        let latches =
            flow.predecessors[header.index()].iter().filter(|&&from| flow.is_back_edge(from, header));
        let mut pending: Vec<BlockId> = latches.copied().collect();
        while let Some(block) = pending.pop() {
            if !std::mem::replace(&mut looping[block.index()], true) {
                pending.extend(&flow.predecessors[block.index()]);
            }
        }
    }
    looping
}
