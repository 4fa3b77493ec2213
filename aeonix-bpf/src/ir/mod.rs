//! The intermediate representation: SSA with block parameters.
//!
//! Every value is a 64-bit integer. There are no pointers: memory is named by [`Place`]s, so any value can be
//! saved and restored, which is what lets the back end cut a function wherever the kernel needs it to. Every
//! operation is total; faults are ordinary branches to [`Operation::Loss`] and a return.

pub mod dominators;
mod effects;
pub mod flow;
mod operation;
mod place;
mod scalar;
mod text;
pub mod verify;

use aeonix_format::Architecture;
use aeonix_format::{
    AttachPolicy, Interface, Location, LossId, Plan, Targets, Traits, Trigger, define_index,
};
use smallvec::{SmallVec, smallvec};

pub use self::effects::Touch;
pub use self::operation::*;
pub use self::place::*;
pub use self::scalar::*;
pub use self::text::parse;
pub use self::verify::verify;
pub(crate) use self::verify::verify_function;

define_index!(FunctionId);
define_index!(BlockId);
define_index!(SlotId);
define_index!(
    /// A value of one function, below its [`Function::value_count`].
    Value
);

/// A whole program.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Module {
    pub architecture: Architecture,
    /// A function calls only functions before it.
    pub functions: Vec<Function>,
    /// The size in bytes of each piece of working memory. Without recursion it can all be static, so a slot
    /// belongs to no one function, and inlining leaves it as it is. Its content is arbitrary when a run starts.
    pub slots: Vec<u32>,
    /// The content of [`Space::Constants`]. Room for the loader's settings comes first.
    pub constants: Vec<u8>,
    /// For each state, the bytes that it starts with; zeros follow them.
    pub initial: Vec<Vec<u8>>,
    pub interface: Interface,
    pub entries: Vec<Entry>,
    pub plans: Vec<Plan>,
}

/// A function that the kernel or the loader starts. It takes nothing and returns a [`status`].
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub trigger: Trigger,
    pub function: FunctionId,
    /// For a probe: where hits that did not run are counted.
    pub missed: Option<LossId>,
    pub policy: AttachPolicy,
    pub targets: Targets,
    pub traits: Traits,
}

/// How a run of a function ended: the first of its results.
pub mod status {
    pub const FINISHED: i64 = 0;
    pub const FAULTED: i64 = 1;
    pub const STOPPED: i64 = 2;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Function {
    /// Letters, digits, `_` and `.`; not always unique.
    pub name: String,
    pub location: Location,
    /// The first is the entry, which nothing jumps to. Its parameters are the function's. The flow is reducible.
    pub blocks: Vec<Block>,
    pub value_count: u32,
    pub result_count: u32,
}

impl Function {
    pub const ENTRY: BlockId = BlockId(0);

    /// A function with one block, which returns nothing.
    pub fn new(name: String, location: Location, result_count: u32) -> Self {
        Function { name, location, blocks: vec![Block::new(location)], value_count: 0, result_count }
    }

    /// A function that takes and gives as much as this one, and has no body.
    pub fn outline(&self) -> Self {
        let mut outline = Function::new(self.name.clone(), self.location, self.result_count);
        outline[Function::ENTRY].parameters.clone_from(&self[Function::ENTRY].parameters);
        outline
    }

    pub fn new_value(&mut self) -> Value {
        self.value_count += 1;
        Value(self.value_count - 1)
    }

    pub fn add_block(&mut self, block: Block) -> BlockId {
        self.blocks.push(block);
        BlockId::new(self.blocks.len() - 1)
    }

    pub fn block_ids(&self) -> impl DoubleEndedIterator<Item = BlockId> + use<> {
        (0..self.blocks.len()).map(BlockId::new)
    }

    pub fn instructions(&self) -> impl Iterator<Item = &Instruction> {
        self.blocks.iter().flat_map(|block| &block.instructions)
    }

    /// The number of instructions and terminators.
    pub fn size(&self) -> usize {
        self.blocks.iter().map(|block| block.instructions.len() + 1).sum()
    }
}

impl std::ops::Index<BlockId> for Function {
    type Output = Block;

    #[inline]
    fn index(&self, block: BlockId) -> &Block {
        &self.blocks[block.index()]
    }
}

impl std::ops::IndexMut<BlockId> for Function {
    #[inline]
    fn index_mut(&mut self, block: BlockId) -> &mut Block {
        &mut self.blocks[block.index()]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    pub parameters: Vec<Value>,
    pub instructions: Vec<Instruction>,
    pub terminator: Terminator,
    /// The terminator's place in the source.
    pub location: Location,
}

impl Block {
    /// An empty block that returns nothing.
    pub fn new(location: Location) -> Self {
        Block {
            parameters: Vec::new(),
            instructions: Vec::new(),
            terminator: Terminator::Return(Vec::new()),
            location,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Instruction {
    pub results: SmallVec<[Value; 2]>,
    pub operation: Operation,
    pub location: Location,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    Value(Value),
    Constant(i64),
}

impl Operand {
    #[inline]
    pub fn value(self) -> Option<Value> {
        match self {
            Operand::Value(value) => Some(value),
            Operand::Constant(_) => None,
        }
    }

    #[inline]
    pub fn constant(self) -> Option<i64> {
        match self {
            Operand::Value(_) => None,
            Operand::Constant(constant) => Some(constant),
        }
    }
}

impl From<Value> for Operand {
    fn from(value: Value) -> Self {
        Operand::Value(value)
    }
}

impl From<i64> for Operand {
    fn from(constant: i64) -> Self {
        Operand::Constant(constant)
    }
}

impl From<u32> for Operand {
    fn from(constant: u32) -> Self {
        Operand::Constant(constant.into())
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Operand::Constant(constant.into())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Terminator {
    Jump(Target),
    Branch {
        comparison: Comparison,
        left: Operand,
        right: Operand,
        then: Target,
        otherwise: Target,
    },
    /// A `dispatch` on integers, which the back end may turn into tail calls. So passes keep it as it is unless
    /// its selector is a constant. The cases are in signed order and do not overlap; several may name one arm.
    Switch {
        selector: Operand,
        cases: Vec<Case>,
        arms: Vec<Target>,
        otherwise: Target,
    },
    Return(Vec<Operand>),
}

/// The selector values `low..=high` lead to `arms[arm]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Case {
    pub low: i64,
    pub high: i64,
    pub arm: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub block: BlockId,
    pub arguments: Vec<Operand>,
}

impl From<BlockId> for Target {
    fn from(block: BlockId) -> Self {
        Target { block, arguments: Vec::new() }
    }
}

impl Terminator {
    #[inline]
    pub fn targets(&self) -> SmallVec<[&Target; 2]> {
        self.edges().collect()
    }

    #[inline]
    pub fn targets_mut(&mut self) -> SmallVec<[&mut Target; 2]> {
        match self {
            Terminator::Jump(target) => smallvec![target],
            Terminator::Branch { then, otherwise, .. } => [then, otherwise].into(),
            Terminator::Switch { arms, otherwise, .. } => arms.iter_mut().chain([otherwise]).collect(),
            Terminator::Return(_) => SmallVec::new(),
        }
    }

    /// Like [`Terminator::targets`], without making a list.
    #[inline]
    pub fn edges(&self) -> impl DoubleEndedIterator<Item = &Target> {
        let (others, last) = match self {
            Terminator::Jump(target) => (&[][..], Some(target)),
            Terminator::Branch { then, otherwise, .. } => (std::slice::from_ref(then), Some(otherwise)),
            Terminator::Switch { arms, otherwise, .. } => (&arms[..], Some(otherwise)),
            Terminator::Return(_) => (&[][..], None),
        };
        others.iter().chain(last)
    }

    #[inline]
    pub fn successors(&self) -> impl DoubleEndedIterator<Item = BlockId> {
        self.edges().map(|target| target.block)
    }

    /// Visits every operand, the targets' arguments too.
    pub fn for_each_operand(&self, mut visit: impl FnMut(Operand)) {
        match self {
            Terminator::Jump(_) => {}
            Terminator::Branch { left, right, .. } => [*left, *right].into_iter().for_each(&mut visit),
            Terminator::Switch { selector, .. } => visit(*selector),
            Terminator::Return(results) => results.iter().copied().for_each(&mut visit),
        }
        self.edges().flat_map(|target| &target.arguments).copied().for_each(visit);
    }

    /// Visits every operand, the targets' arguments too.
    pub fn for_each_operand_mut(&mut self, mut visit: impl FnMut(&mut Operand)) {
        match self {
            Terminator::Jump(_) => {}
            Terminator::Branch { left, right, .. } => [left, right].into_iter().for_each(&mut visit),
            Terminator::Switch { selector, .. } => visit(selector),
            Terminator::Return(results) => results.iter_mut().for_each(&mut visit),
        }
        let mut visit_arguments = |target: &mut Target| target.arguments.iter_mut().for_each(&mut visit);
        match self {
            Terminator::Jump(target) => visit_arguments(target),
            Terminator::Branch { then, otherwise, .. } => {
                [then, otherwise].into_iter().for_each(visit_arguments)
            }
            Terminator::Switch { arms, otherwise, .. } => {
                arms.iter_mut().chain([otherwise]).for_each(visit_arguments)
            }
            Terminator::Return(_) => {}
        }
    }
}
