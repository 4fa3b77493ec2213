//! Estimates of what operations cost the verifier, by which segments are sized.
//!
//! They need not be exact: the assembler counts the real code, and a program that comes out too costly is cut
//! again, more finely.

use crate::bpf::storage::StoragePlan;
use crate::ir::{Arithmetic, Block, CollectionOperation, Intrinsic, Operation, Space};

#[derive(Clone, Copy)]
pub struct Weight {
    /// In machine instructions.
    pub length: u64,
    /// How many paths come out for each that goes in.
    pub paths: u64,
}

impl Weight {
    pub fn of_block(block: &Block, storage: &StoragePlan) -> Weight {
        let arguments: usize = block.terminator.targets().iter().map(|target| target.arguments.len()).sum();
        let terminator = Weight { length: 2 + 2 * arguments as u64, paths: 1 };
        block.instructions.iter().map(|each| Weight::of(&each.operation, storage)).fold(
            terminator,
            |sum, next| Weight {
                length: sum.length + next.length,
                paths: sum.paths.saturating_mul(next.paths),
            },
        )
    }

    pub fn of(operation: &Operation, storage: &StoragePlan) -> Weight {
        let straight = |length| Weight { length, paths: 1 };
        match operation {
            Operation::Arithmetic(Arithmetic::DivideSigned | Arithmetic::RemainderSigned, ..) => straight(20),
            Operation::Arithmetic(..) | Operation::Load { .. } | Operation::Store { .. } => straight(3),
            Operation::Update { at, .. } => match at.space {
                Space::State(state) if storage.side_count(state) > 0 => {
                    let sides = storage.side_count(state);
                    Weight { length: 14 * sides, paths: sides }
                }
                _ => straight(6),
            },
            Operation::Intrinsic(
                Intrinsic::SyscallNumber | Intrinsic::Argument(_) | Intrinsic::CallFrame,
            )
            | Operation::ReadMemory { .. }
            | Operation::Signal { .. }
            | Operation::KernelStack { .. } => Weight { length: 16, paths: 2 },
            Operation::Intrinsic(
                Intrinsic::ProcessId
                | Intrinsic::ThreadId
                | Intrinsic::SyscallArgument(_)
                | Intrinsic::Result,
            ) => straight(14),
            Operation::Compare(..)
            | Operation::Replace { .. }
            | Operation::Peek { .. }
            | Operation::TaskId { .. }
            | Operation::UserStack { .. }
            | Operation::Intrinsic(_)
            | Operation::Call { .. }
            | Operation::Request { .. }
            | Operation::Loss { .. }
            | Operation::Stop { .. } => straight(8),
            Operation::Copy { .. } | Operation::Zero { .. } => straight(20),
            Operation::Emit { words, .. } => Weight { length: 16 + 2 * words.len() as u64, paths: 2 },
            Operation::EmitBuffer { .. } => Weight { length: 16, paths: 2 },
            Operation::Collection { state, operation, .. } => {
                let (sides, tiers) = (storage.side_count(*state), storage.tier_count(*state));
                let (classes, collection) = (storage.size_class_count(*state), storage.collection(*state));
                let retries = classes * u64::from(collection.is_some_and(|each| each.may_insert_twice()));
                // A size class may find the map full by its count.
                let adding = 3 * (tiers + retries) + if classes > 1 { classes } else { 0 };
                let copying = 16 * collection.map_or(0, |each| each.long_texts.len() as u64);
                let (length, paths) = match operation {
                    CollectionOperation::Record { .. } => (80 * tiers, adding + 5 * classes),
                    CollectionOperation::Write { .. } => ((50 + copying) * tiers, adding + classes),
                    CollectionOperation::Update { .. } | CollectionOperation::Replace { .. } => {
                        (50 * tiers, adding + classes)
                    }
                    CollectionOperation::Read { .. } => ((30 + 2 * copying) * classes, 2 * classes),
                    CollectionOperation::TakeWord | CollectionOperation::Remove => {
                        (30 * classes, 2 * classes)
                    }
                    CollectionOperation::KeysToPool { .. } => (30, 2),
                    CollectionOperation::Clear
                    | CollectionOperation::Length
                    | CollectionOperation::Keys { .. } => (10, 1),
                };
                Weight { length: length * sides, paths: paths * sides }
            }
        }
    }
}
