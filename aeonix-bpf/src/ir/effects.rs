//! What an operation reads and changes, which is all that most passes need to know of it.

use aeonix_format::unwind::Walk;
use aeonix_format::{MOST_FRAMES, StateId};
use smallvec::SmallVec;

use super::{Change, CollectionOperation, Operand, Operation, Place, Space};

/// One use of memory by an operation.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    pub place: Place,
    /// The most bytes from there on, or `None` for a key or a whole slot, whose size the module knows.
    pub size: Option<u32>,
    pub reads: bool,
    pub writes: bool,
}

/// Visits the operands of `$operation` by shared or mutable reference, so that one list serves both.
macro_rules! visit_operands {
    ($operation:expr, $visit:ident $(, $mutable:tt)?) => {{
        macro_rules! offset {
            ($offset:expr) => {
                if let Some(variable) = &$($mutable)? $offset.variable {
                    $visit(&$($mutable)? variable.operand);
                }
            };
        }
        match $operation {
            Operation::Arithmetic(_, left, right)
            | Operation::Compare(_, left, right)
            | Operation::Peek { address: left, size: right, .. } => {
                $visit(left);
                $visit(right);
            }
            Operation::Intrinsic(_) | Operation::Request { .. } => {}
            Operation::Call { arguments: list, .. }
            | Operation::Emit { words: list, .. }
            | Operation::Loss { details: list, .. } => {
                for operand in list {
                    $visit(operand);
                }
            }
            Operation::Load { from: place, .. } | Operation::Zero { to: place, .. } | Operation::KernelStack { to: place } | Operation::UserStack { walk: place } => {
                offset!(place.offset)
            }
            Operation::Store { to: place, value, .. } | Operation::Update { at: place, value, .. } => {
                offset!(place.offset);
                $visit(value);
            }
            Operation::Replace { at, expected, value } => {
                offset!(at.offset);
                $visit(expected);
                $visit(value);
            }
            Operation::Copy { to, from, length } => {
                offset!(to.offset);
                offset!(from.offset);
                $visit(&$($mutable)? length.operand);
            }
            Operation::EmitBuffer { from, length, .. } => {
                offset!(from.offset);
                $visit(&$($mutable)? length.operand);
            }
            Operation::Stop { status: only } | Operation::Signal { number: only } | Operation::TaskId { task: only, .. } => $visit(only),
            Operation::ReadMemory { to, address, length, .. } => {
                offset!(to.offset);
                $visit(address);
                $visit(&$($mutable)? length.operand);
            }
            Operation::Collection { key, operation, .. } => {
                if let Some(key) = key {
                    offset!(key.offset);
                }
                match operation {
                    CollectionOperation::Read { at, to: place, .. } | CollectionOperation::Write { at, from: place, .. } => {
                        offset!(at);
                        offset!(place.offset);
                    }
                    CollectionOperation::Update { at, value, .. } => {
                        offset!(at);
                        $visit(value);
                    }
                    CollectionOperation::Replace { at, expected, value, .. } => {
                        offset!(at);
                        $visit(expected);
                        $visit(value);
                    }
                    CollectionOperation::Record { value, bucket, .. } => {
                        $visit(value);
                        if let Some(bucket) = bucket {
                            $visit(bucket);
                        }
                    }
                    CollectionOperation::TakeWord
                    | CollectionOperation::Remove
                    | CollectionOperation::Clear | CollectionOperation::Length | CollectionOperation::Keys { .. }
                    | CollectionOperation::KeysToPool { .. } => {}
                }
            }
        }
    }};
}

impl Operation {
    pub fn for_each_operand(&self, mut visit: impl FnMut(Operand)) {
        let mut visit = |operand: &Operand| visit(*operand);
        visit_operands!(self, visit)
    }

    pub fn for_each_operand_mut(&mut self, mut visit: impl FnMut(&mut Operand)) {
        visit_operands!(self, visit, mut)
    }

    /// The memory that it names. A `Call` also touches whatever the function does.
    pub fn touches(&self) -> SmallVec<[Touch; 2]> {
        let read = |place: Place, size| Touch { place, size, reads: true, writes: false };
        let write = |place: Place, size| Touch { place, size, reads: false, writes: true };
        let both = |place: Place, size| Touch { place, size, reads: true, writes: true };
        let mut touches = SmallVec::new();
        match self {
            Operation::Load { from, width } => touches.push(read(*from, Some(width.size()))),
            Operation::Store { to, width, .. } => touches.push(write(*to, Some(width.size()))),
            Operation::Copy { to, from, length } => {
                touches.extend([read(*from, Some(length.maximum)), write(*to, Some(length.maximum))]);
            }
            Operation::Zero { to, size } => touches.push(write(*to, Some(*size))),
            Operation::Update { at, .. } | Operation::Replace { at, .. } => touches.push(both(*at, Some(8))),

            Operation::EmitBuffer { from, length, .. } => touches.push(read(*from, Some(length.maximum))),
            // What lies past a terminator stays as it was.
            Operation::ReadMemory { to, length, .. } => touches.push(both(*to, Some(length.maximum))),
            Operation::KernelStack { to } => touches.push(write(*to, Some(MOST_FRAMES * 8))),
            Operation::UserStack { walk } => touches.push(both(*walk, Some(Walk::SIZE))),
            Operation::Request { buffer, .. } => touches.push(both((*buffer).into(), None)),
            Operation::Collection { key, operation, .. } => {
                touches.extend(key.map(|key| read(key, None)));
                match operation {
                    CollectionOperation::Read { to, size, .. } => touches.push(write(*to, Some(*size))),
                    CollectionOperation::Write { from, size, .. } => touches.push(read(*from, Some(*size))),
                    CollectionOperation::Keys { to, .. } => touches.push(write((*to).into(), None)),
                    _ => {}
                }
            }
            Operation::Arithmetic(..)
            | Operation::Compare(..)
            | Operation::Intrinsic(_)
            | Operation::Peek { .. }
            | Operation::TaskId { .. }
            | Operation::Call { .. }
            | Operation::Emit { .. }
            | Operation::Loss { .. }
            | Operation::Signal { .. }
            | Operation::Stop { .. } => {}
        }
        touches
    }

    /// The states that it uses.
    pub fn states(&self) -> impl Iterator<Item = StateId> {
        let collection = if let Operation::Collection { state, .. } = self { Some(*state) } else { None };
        collection.into_iter().chain(self.touches().into_iter().filter_map(|touch| match touch.place.space {
            Space::State(state) => Some(state),
            _ => None,
        }))
    }

    /// Whether it works as well on each CPU's part of a state, the parts being added up later.
    pub fn only_adds(&self) -> bool {
        use CollectionOperation::{Clear, Record, Update};
        matches!(
            self,
            Operation::Update { change: Change::Add, .. }
                | Operation::Collection {
                    operation: Update { change: Change::Add, .. } | Record { .. } | Clear,
                    ..
                }
        )
    }

    /// Whether it can be dropped when nothing uses its results.
    #[inline]
    pub fn is_removable(&self) -> bool {
        matches!(
            self,
            Operation::Arithmetic(..)
                | Operation::Compare(..)
                | Operation::Intrinsic(_)
                | Operation::Load { .. }
                | Operation::TaskId { .. }
                | Operation::Peek { loss: None, .. }
                | Operation::Collection { operation: CollectionOperation::Length, .. }
        )
    }
}
