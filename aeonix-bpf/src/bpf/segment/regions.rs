//! Divides a function's blocks into regions, and makes each region a function of its own.
//!
//! A region is entered only at its first block, its *head*. Every edge to a head is cut, and a value that is
//! used outside its region gets a frame slot: it is spilled where it is defined and loaded where it is used,
//! so a cut costs nothing for the values that merely live across it.

use rustc_hash::FxHashMap;

use super::{Slots, load, store};
use crate::ir::flow::Flow;
use crate::ir::{Block, BlockId, Function, Operand, SlotId, Target, Terminator, Value};

/// Filled in one block at a time, in reverse postorder.
pub struct Regions {
    /// Each region's blocks, the head first.
    members: Vec<Vec<BlockId>>,
    /// Each block's region and position in it.
    places: Vec<Option<(usize, usize)>>,
}

impl Regions {
    pub fn new(function: &Function) -> Self {
        Regions { members: Vec::new(), places: vec![None; function.blocks.len()] }
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    pub fn of(&self, block: BlockId) -> usize {
        self.place(block).0
    }

    fn place(&self, block: BlockId) -> (usize, usize) {
        self.places[block.index()].expect("reverse postorder places predecessors first")
    }

    /// The region that `block` may join: the one that all forward edges to it come from.
    pub fn shared_by_predecessors(&self, flow: &Flow, block: BlockId) -> Option<usize> {
        let forward =
            flow.predecessors[block.index()].iter().filter(|&&from| !flow.is_back_edge(from, block));
        let mut regions = forward.map(|&from| self.of(from));
        let first = regions.next()?;
        regions.all(|region| region == first).then_some(first)
    }

    /// Adds `block` to the region, or makes it the head of a new one.
    pub fn add(&mut self, block: BlockId, region: Option<usize>) -> usize {
        let region = region.unwrap_or_else(|| {
            self.members.push(Vec::new());
            self.members.len() - 1
        });
        self.places[block.index()] = Some((region, self.members[region].len()));
        self.members[region].push(block);
        region
    }

    /// One function for each region, its blocks in reverse postorder but for those added on cut edges. A cut
    /// edge returns `first_code` plus the number of the region that it leads to.
    pub fn extract(&self, function: &Function, slots: &mut Slots, first_code: i64) -> Vec<Function> {
        let frame_slots = self.frame_slots(function, slots);
        let extract_one = |members: &Vec<BlockId>| {
            let mut piece = Function::new(function.name.clone(), function[members[0]].location, 1);
            piece.blocks = vec![Block::new(function.location); members.len()];
            let mut extractor = Extractor {
                function,
                regions: self,
                frame_slots: &frame_slots,
                first_code,
                piece,
                defined: FxHashMap::default(),
            };
            for (position, &block) in members.iter().enumerate() {
                extractor.piece.blocks[position] = extractor.block(&function[block], position == 0);
            }
            // A large program has tens of thousands of pieces, most with an instruction or two in a block.
            extractor.piece.blocks.shrink_to_fit();
            extractor.piece.blocks.iter_mut().for_each(|block| block.instructions.shrink_to_fit());
            extractor.piece
        };
        self.members.iter().map(extract_one).collect()
    }

    fn frame_slots(&self, function: &Function, slots: &mut Slots) -> Vec<Option<SlotId>> {
        // A head's parameters count as defined nowhere, since the edges to it store them.
        let mut defined_in = vec![None; function.value_count as usize];
        for (region, members) in self.members.iter().enumerate() {
            for (position, &block) in members.iter().enumerate() {
                let block = &function[block];
                let parameters = block.parameters.iter().filter(|_| position > 0);
                for value in parameters.chain(block.instructions.iter().flat_map(|each| &each.results)) {
                    defined_in[value.index()] = Some(region);
                }
            }
        }
        let mut frame_slots = vec![None; defined_in.len()];
        for (region, members) in self.members.iter().enumerate() {
            let mut note_use = |operand: Operand| {
                if let Some(value) = operand.value().filter(|value| defined_in[value.index()] != Some(region))
                {
                    frame_slots[value.index()].get_or_insert_with(|| slots.add_word());
                }
            };
            for &block in members {
                function[block]
                    .instructions
                    .iter()
                    .for_each(|each| each.operation.for_each_operand(&mut note_use));
                function[block].terminator.for_each_operand(&mut note_use);
            }
        }
        frame_slots
    }
}

struct Extractor<'a> {
    function: &'a Function,
    regions: &'a Regions,
    frame_slots: &'a [Option<SlotId>],
    first_code: i64,
    piece: Function,
    /// The new names of the values that the region defines.
    defined: FxHashMap<Value, Value>,
}

/// The values that one block has loaded from their frame slots.
type Loaded = FxHashMap<Value, Value>;

impl Extractor<'_> {
    fn block(&mut self, old: &Block, is_head: bool) -> Block {
        let mut new = Block::new(old.location);
        let mut loaded = Loaded::default();
        if !is_head {
            new.parameters = old.parameters.iter().map(|&value| self.define(value)).collect();
            self.spill(&old.parameters, &mut new);
        }
        for instruction in &old.instructions {
            new.location = instruction.location;
            let mut copy = instruction.clone();
            copy.operation
                .for_each_operand_mut(|operand| *operand = self.fetch(*operand, &mut new, &mut loaded));
            copy.results.iter_mut().for_each(|result| *result = self.define(*result));
            new.instructions.push(copy);
            self.spill(&instruction.results, &mut new);
        }
        new.location = old.location;

        if let Terminator::Jump(target) = &old.terminator
            && self.is_cut(target)
        {
            return self.leave(target, new, loaded);
        }
        let mut terminator = old.terminator.clone();
        for target in terminator.targets_mut() {
            if self.is_cut(target) {
                let exit = self.leave(target, Block::new(old.location), Loaded::default());
                *target = self.piece.add_block(exit).into();
            } else {
                target.block = BlockId::new(self.regions.place(target.block).1);
            }
        }
        terminator.for_each_operand_mut(|operand| *operand = self.fetch(*operand, &mut new, &mut loaded));
        new.terminator = terminator;
        new
    }

    fn is_cut(&self, target: &Target) -> bool {
        self.regions.place(target.block).1 == 0
    }

    /// Ends `block` by passing the target's arguments through their parameters' frame slots.
    fn leave(&mut self, target: &Target, mut block: Block, mut loaded: Loaded) -> Block {
        let parameters = &self.function[target.block].parameters;
        let changed: FxHashMap<Value, SlotId> = std::iter::zip(parameters, &target.arguments)
            .filter(|(parameter, argument)| argument.value() != Some(**parameter))
            .filter_map(|(parameter, _)| Some((*parameter, self.frame_slots[parameter.index()]?)))
            .collect();
        // On a back edge, one parameter's new value may be another's old one.
        for argument in &target.arguments {
            if argument.value().is_some_and(|value| changed.contains_key(&value)) {
                self.fetch(*argument, &mut block, &mut loaded);
            }
        }
        for (parameter, argument) in std::iter::zip(parameters, &target.arguments) {
            if let Some(&slot) = changed.get(parameter) {
                let value = self.fetch(*argument, &mut block, &mut loaded);
                block.instructions.push(store(slot, value, block.location));
            }
        }
        let code = self.first_code + self.regions.of(target.block) as i64;
        block.terminator = Terminator::Return(vec![code.into()]);
        block
    }

    fn define(&mut self, old: Value) -> Value {
        let new = self.piece.new_value();
        self.defined.insert(old, new);
        new
    }

    fn spill(&mut self, values: &[Value], block: &mut Block) {
        for value in values {
            if let Some(slot) = self.frame_slots[value.index()] {
                block.instructions.push(store(slot, self.defined[value], block.location));
            }
        }
    }

    fn fetch(&mut self, operand: Operand, block: &mut Block, loaded: &mut Loaded) -> Operand {
        let Some(old) = operand.value() else { return operand };
        if let Some(&new) = self.defined.get(&old).or_else(|| loaded.get(&old)) {
            return new.into();
        }
        let slot = self.frame_slots[old.index()].expect("a value from another region has a frame slot");
        let new = self.piece.new_value();
        block.instructions.push(load(new, slot, block.location));
        loaded.insert(old, new);
        new.into()
    }
}
