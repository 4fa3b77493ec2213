//! Questions about a function's control flow.

use smallvec::{SmallVec, smallvec};

use super::{BlockId, Function};

/// The reachable blocks in reverse postorder: each comes after its predecessors, back edges apart.
pub struct Flow {
    pub order: Vec<BlockId>,
    pub predecessors: Predecessors,
    position: Vec<u32>,
}

/// By block: its reachable predecessors, once for each edge. Nearly every pass asks for these, so they share one list.
pub struct Predecessors {
    sources: Vec<BlockId>,
    /// Where each block's part of the list starts, and then where the last ends.
    starts: Vec<u32>,
}

impl Predecessors {
    fn of(edges: &[(BlockId, BlockId)], block_count: usize) -> Predecessors {
        let mut starts = vec![0; block_count + 1];
        edges.iter().for_each(|(_, to)| starts[to.index()] += 1);
        (0..block_count).for_each(|block| starts[block + 1] += starts[block]);
        // Each is now the end of its part, and moves to the start as that is filled from the back.
        let mut sources = vec![Function::ENTRY; edges.len()];
        for &(from, to) in edges.iter().rev() {
            starts[to.index()] -= 1;
            sources[starts[to.index()] as usize] = from;
        }
        Predecessors { sources, starts }
    }

    pub fn block_count(&self) -> usize {
        self.starts.len() - 1
    }
}

impl std::ops::Index<usize> for Predecessors {
    type Output = [BlockId];

    #[inline]
    fn index(&self, block: usize) -> &[BlockId] {
        &self.sources[self.starts[block] as usize..self.starts[block + 1] as usize]
    }
}

const UNREACHABLE: u32 = u32::MAX;

impl Flow {
    pub fn of(function: &Function) -> Flow {
        let mut edges = Vec::with_capacity(2 * function.blocks.len());
        let mut seen = vec![false; function.blocks.len()];
        let mut order = Vec::with_capacity(function.blocks.len());
        // Taking the last successor first puts the first one next in the reversed order, as the source has it.
        let mut path: SmallVec<[_; 32]> =
            smallvec![(Function::ENTRY, function[Function::ENTRY].terminator.successors())];
        seen[Function::ENTRY.index()] = true;
        while let Some((block, remaining)) = path.last_mut() {
            let Some(next) = remaining.next_back() else {
                order.push(*block);
                path.pop();
                continue;
            };
            edges.push((*block, next));
            if !std::mem::replace(&mut seen[next.index()], true) {
                path.push((next, function[next].terminator.successors()));
            }
        }
        order.reverse();
        let mut position = vec![UNREACHABLE; function.blocks.len()];
        for (index, block) in (0..).zip(&order) {
            position[block.index()] = index;
        }
        Flow { order, predecessors: Predecessors::of(&edges, function.blocks.len()), position }
    }

    pub fn is_reachable(&self, block: BlockId) -> bool {
        self.position[block.index()] != UNREACHABLE
    }

    /// A reachable block's place in [`Flow::order`].
    #[inline]
    pub fn position(&self, block: BlockId) -> usize {
        self.position[block.index()] as usize
    }

    #[inline]
    pub fn is_back_edge(&self, from: BlockId, to: BlockId) -> bool {
        self.position(to) <= self.position(from)
    }

    #[inline]
    pub fn is_loop_header(&self, block: BlockId) -> bool {
        self.predecessors[block.index()].iter().any(|&from| self.is_back_edge(from, block))
    }
}
