//! Cuts one program into segments.
//!
//! A new segment starts at each loop header, after each call and request, and wherever the current one would
//! grow too long or have too many paths. Where a unit may have to wait for room in the ring buffer, the record
//! is the first thing in its segment, so that running the segment again is the retry.

use std::collections::BTreeMap;

use super::calls::{Linkage, callees};
use super::context::read_context_first;
use super::regions::Regions;
use super::switches::expand_switches;
use super::weight::Weight;
use super::{Slots, code, load, store};
use crate::bpf::storage::StoragePlan;
use crate::ir::flow::Flow;
use crate::ir::{Block, BlockId, Function, FunctionId, Instruction, Module, Operation, Terminator};

/// The most paths to a block, from the fastest code to the least work for the verifier.
pub const PATH_LIMITS: [u64; 5] = [2048, 128, 16, 4, 1];

/// Bounds on the estimated instructions, which keep jumps short and register allocation linear.
const LONGEST_SEGMENT: u64 = 1500;
const LONGEST_BLOCK: u64 = 200;

/// Roughly what leaving one segment and entering another adds.
const CUT_LENGTH: u64 = 12;

/// A program's functions, ready to be cut under one path limit or another.
pub struct Segmenter {
    /// The root first.
    parts: Vec<Part>,
    linkage: BTreeMap<FunctionId, Linkage>,
    is_probe: bool,
}

struct Part {
    id: Option<FunctionId>,
    function: Function,
    flow: Flow,
    weights: Vec<Weight>,
    /// The blocks that must start a segment, loop headers apart.
    starts: Vec<bool>,
}

impl Segmenter {
    pub fn new(
        module: &Module,
        storage: &StoragePlan,
        root: Function,
        is_probe: bool,
        slots: &mut Slots,
    ) -> Self {
        let link = |id: FunctionId| (id, Linkage::new(&module.functions[id.index()], slots));
        let linkage: BTreeMap<_, _> = callees(module, &root).into_iter().map(link).collect();
        let called =
            linkage.iter().map(|(&id, linkage)| (Some(id), linkage.adapt(&module.functions[id.index()])));
        let prepare = |(id, mut function): (Option<FunctionId>, Function)| {
            expand_switches(&mut function);
            let starts = split_blocks(&mut function, storage, &linkage, is_probe);
            let weights = function.blocks.iter().map(|block| Weight::of_block(block, storage)).collect();
            Part { id, flow: Flow::of(&function), function, weights, starts }
        };
        let parts = [(None, root)].into_iter().chain(called).map(prepare).collect();
        Segmenter { parts, linkage, is_probe }
    }

    /// Roughly the most steps that the verifier would take.
    pub fn estimate(&self, path_limit: u64) -> u64 {
        self.parts.iter().map(|part| part.divide(path_limit).1).sum()
    }

    /// The segments. The program starts in the first.
    pub fn cut(&self, path_limit: u64, slots: &mut Slots) -> Vec<Function> {
        let mut segments: Vec<Function> = Vec::new();
        let mut first_segments = BTreeMap::new();
        for part in &self.parts {
            let first = segments.len() as i64;
            first_segments.extend(part.id.map(|id| (id, first)));
            segments.extend(part.divide(path_limit).0.extract(&part.function, slots, first));
        }
        for block in segments.iter_mut().flat_map(|segment| &mut segment.blocks) {
            let (Some(last), Terminator::Return(next)) =
                (block.instructions.last_mut(), &mut block.terminator)
            else {
                continue;
            };
            match last.operation {
                Operation::Call { function, .. } => {
                    *last = store(self.linkage[&function].return_to, next[0], last.location);
                    next[0] = first_segments[&function].into();
                }
                Operation::Request { .. } => {
                    let resume = next[0].constant().expect("a cut edge follows a request");
                    next[0] = (i64::from(code::LEAVE) + resume).into();
                }
                _ => {}
            }
        }
        if self.is_probe {
            read_context_first(&mut segments, slots);
        }
        segments
    }
}

impl Part {
    /// The segments, and the estimated steps.
    fn divide(&self, path_limit: u64) -> (Regions, u64) {
        let mut regions = Regions::new(&self.function);
        let mut lengths = Vec::new();
        let mut paths_out = vec![0; self.function.blocks.len()];
        let mut steps = 0;
        for &block in &self.flow.order {
            let weight = self.weights[block.index()];
            let paths_in: u64 =
                self.flow.predecessors[block.index()].iter().map(|from| paths_out[from.index()]).sum();
            // Cutting before a block that does nothing but leave would cost more than it saves.
            let only_leaves =
                weight.length <= 4 && matches!(self.function[block].terminator, Terminator::Return(_));
            let joined = regions.shared_by_predecessors(&self.flow, block).filter(|&region| {
                let has_room = paths_in <= path_limit && lengths[region] + weight.length <= LONGEST_SEGMENT;
                (has_room || only_leaves) && !self.starts[block.index()] && !self.flow.is_loop_header(block)
            });
            let region = regions.add(block, joined);
            lengths.resize(regions.count(), 0);
            lengths[region] += weight.length;
            let paths = if joined.is_some() { paths_in } else { 1 };
            paths_out[block.index()] = paths * weight.paths;
            steps += paths * weight.length;
        }
        steps += CUT_LENGTH * regions.count() as u64;
        (regions, steps)
    }
}

/// Ends a block wherever a segment may have to, and passes the values of calls through their slots. Gives the
/// blocks that must start a segment.
fn split_blocks(
    function: &mut Function,
    storage: &StoragePlan,
    linkage: &BTreeMap<FunctionId, Linkage>,
    is_probe: bool,
) -> Vec<bool> {
    let blocks = function.block_ids();
    let starts = vec![false; function.blocks.len()];
    let mut writer = BlockWriter { function, storage, starts, current: Function::ENTRY, length: 0 };
    for block in blocks {
        (writer.current, writer.length) = (block, 0);
        for mut instruction in std::mem::take(&mut writer.function[block].instructions) {
            let location = instruction.location;
            match &mut instruction.operation {
                Operation::Call { function, arguments } => {
                    let linkage = &linkage[function];
                    for (&slot, argument) in std::iter::zip(&linkage.arguments, std::mem::take(arguments)) {
                        writer.push(store(slot, argument, location));
                    }
                    let results = std::mem::take(&mut instruction.results);
                    writer.push(instruction);
                    writer.end_block(true);
                    for (result, &slot) in std::iter::zip(results, &linkage.results) {
                        writer.push(load(result, slot, location));
                    }
                }
                Operation::Request { .. } => {
                    writer.push(instruction);
                    writer.end_block(true);
                }
                Operation::Emit { .. } | Operation::EmitBuffer { .. } if !is_probe => {
                    writer.end_block(true);
                    writer.push(instruction);
                }
                _ => writer.push(instruction),
            }
        }
    }
    writer.starts
}

struct BlockWriter<'a> {
    function: &'a mut Function,
    storage: &'a StoragePlan,
    starts: Vec<bool>,
    current: BlockId,
    length: u64,
}

impl BlockWriter<'_> {
    fn push(&mut self, instruction: Instruction) {
        if self.length > LONGEST_BLOCK {
            self.end_block(false);
        }
        let weight = Weight::of(&instruction.operation, self.storage);
        self.function[self.current].instructions.push(instruction);
        self.length += weight.length;
        if weight.paths > 1 {
            self.end_block(false);
        }
    }

    /// Moves the current block's terminator to a new block, and goes on there.
    fn end_block(&mut self, starts_segment: bool) {
        let next = BlockId::new(self.function.blocks.len());
        let block = &mut self.function[self.current];
        let terminator = std::mem::replace(&mut block.terminator, Terminator::Jump(next.into()));
        let rest = Block { terminator, ..Block::new(block.location) };
        if let Some(last) = block.instructions.last() {
            block.location = last.location;
        }
        block.instructions.shrink_to_fit();
        self.function.add_block(rest);
        self.starts.push(starts_segment);
        (self.current, self.length) = (next, 0);
    }
}
