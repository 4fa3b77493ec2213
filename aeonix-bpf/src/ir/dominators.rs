//! The dominator tree.
//!
//! In reducible flow a back edge never changes who dominates whom, so one sweep in reverse postorder is enough:
//! a block's parent is the nearest common ancestor of its forward predecessors. Each node has one long jump
//! besides its parent, which makes any walk up the tree logarithmic.

use super::flow::Flow;
use super::{BlockId, Function};

/// The dominators of the reachable blocks, over the edges that are not back edges.
pub struct Dominators {
    nodes: Vec<Node>,
    preorder: Vec<BlockId>,
}

#[derive(Clone, Copy)]
struct Node {
    parent: BlockId,
    /// An ancestor whose distance depends only on the depth, as in a skew-binary list.
    jump: BlockId,
    depth: u32,
    /// In preorder, the subtree takes `size` numbers from `first` on.
    first: u32,
    size: u32,
}

impl Dominators {
    pub fn of(flow: &Flow) -> Dominators {
        let root = Node { parent: Function::ENTRY, jump: Function::ENTRY, depth: 0, first: 0, size: 1 };
        let mut tree =
            Dominators { nodes: vec![root; flow.predecessors.block_count()], preorder: flow.order.clone() };
        let others = &flow.order[1..];
        for &block in others {
            let predecessors = flow.predecessors[block.index()].iter().copied();
            let parent = predecessors
                .filter(|&from| !flow.is_back_edge(from, block))
                .reduce(|one, other| tree.common(one, other))
                .expect("the edge that first reached a block leads forward");
            let above = tree.node(parent);
            let far = tree.node(above.jump);
            let doubles = above.depth - far.depth == far.depth - tree.node(far.jump).depth;
            let jump = if doubles { far.jump } else { parent };
            tree.nodes[block.index()] = Node { parent, jump, depth: above.depth + 1, ..root };
        }
        for &block in others.iter().rev() {
            let Node { parent, size, .. } = tree.node(block);
            tree.nodes[parent.index()].size += size;
        }
        // How much of each subtree has been numbered.
        let mut taken = vec![1; tree.nodes.len()];
        for &block in others {
            let Node { parent, size, .. } = tree.node(block);
            let first = tree.node(parent).first + taken[parent.index()];
            taken[parent.index()] += size;
            (tree.nodes[block.index()].first, tree.preorder[first as usize]) = (first, block);
        }
        tree
    }

    /// The blocks with each subtree in one piece, and each block after its forward predecessors.
    pub fn preorder(&self) -> &[BlockId] {
        &self.preorder
    }

    /// The nearest block that every path to this one passes first. The entry has none.
    pub fn parent(&self, block: BlockId) -> Option<BlockId> {
        (block != Function::ENTRY).then(|| self.node(block).parent)
    }

    /// Whether every path to `block` passes `ancestor`. A block dominates itself.
    #[inline]
    pub fn dominates(&self, ancestor: BlockId, block: BlockId) -> bool {
        let ancestor = &self.nodes[ancestor.index()];
        self.nodes[block.index()].first.wrapping_sub(ancestor.first) < ancestor.size
    }

    /// The nearest block that dominates both.
    pub fn common(&self, one: BlockId, other: BlockId) -> BlockId {
        let depth = self.node(one).depth.min(self.node(other).depth);
        let (mut one, mut other) = (self.ancestor_at(one, depth), self.ancestor_at(other, depth));
        while one != other {
            let (left, right) = (self.node(one), self.node(other));
            (one, other) =
                if left.jump == right.jump { (left.parent, right.parent) } else { (left.jump, right.jump) };
        }
        one
    }

    /// The child of `ancestor` that dominates `block`, which `ancestor` must dominate strictly.
    pub fn child_towards(&self, ancestor: BlockId, block: BlockId) -> BlockId {
        self.ancestor_at(block, self.node(ancestor).depth + 1)
    }

    fn ancestor_at(&self, mut block: BlockId, depth: u32) -> BlockId {
        while self.node(block).depth > depth {
            let node = self.node(block);
            block = if self.node(node.jump).depth >= depth { node.jump } else { node.parent };
        }
        block
    }

    fn node(&self, block: BlockId) -> Node {
        self.nodes[block.index()]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::ir::{Block, Comparison, Terminator};
    use aeonix_format::Location;

    /// A function in which block `n` branches to the two blocks that lie `steps[n]` further on.
    fn acyclic(steps: &[(usize, usize)]) -> Function {
        let mut function = Function::new("f".into(), Location::default(), 0);
        function.blocks = vec![Block::new(Location::default()); steps.len() + 1];
        for (index, &(near, far)) in steps.iter().enumerate() {
            let [then, otherwise] =
                [near, far].map(|step| BlockId::new(steps.len().min(index + step)).into());
            let (comparison, left, right) = (Comparison::Equal, 0.into(), 0.into());
            function.blocks[index].terminator =
                Terminator::Branch { comparison, left, right, then, otherwise };
        }
        function
    }

    fn reachable_without(function: &Function, avoided: BlockId) -> Vec<bool> {
        let mut reached = vec![false; function.blocks.len()];
        let mut pending = vec![Function::ENTRY];
        while let Some(block) = pending.pop() {
            if block != avoided && !std::mem::replace(&mut reached[block.index()], true) {
                pending.extend(function[block].terminator.successors());
            }
        }
        reached
    }

    proptest! {
        #[test]
        fn agrees_with_the_definition(steps in prop::collection::vec((1..3usize, 1..5usize), 0..40)) {
            let function = acyclic(&steps);
            let flow = Flow::of(&function);
            let tree = Dominators::of(&flow);
            for (position, &block) in tree.preorder().iter().enumerate() {
                prop_assert!(flow.predecessors[block.index()].iter().all(|from| tree.preorder()[..position].contains(from)));
            }
            for &ancestor in &flow.order {
                let reached = reachable_without(&function, ancestor);
                for &block in &flow.order {
                    prop_assert_eq!(tree.dominates(ancestor, block), !reached[block.index()]);
                    if ancestor != block && !reached[block.index()] {
                        let child = tree.child_towards(ancestor, block);
                        prop_assert_eq!(tree.parent(child), Some(ancestor));
                        prop_assert!(tree.dominates(child, block));
                    }
                }
            }
        }
    }

    #[test]
    fn a_deep_tree_with_one_wide_exit() {
        let length = 100_000;
        let tree = Dominators::of(&Flow::of(&acyclic(&vec![(1, length); length])));
        assert_eq!(tree.parent(BlockId::new(length)), Some(Function::ENTRY));
        assert_eq!(tree.child_towards(BlockId(7), BlockId::new(length - 1)), BlockId(8));
    }
}
