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
            | Operation::KernelStack { .. } => Weight { length: 16, paths: 2 },
            Operation::Intrinsic(
                Intrinsic::ProcessId | Intrinsic::ThreadId | Intrinsic::SyscallArgument(_),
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
                let retries =
                    u64::from(storage.collection(*state).is_some_and(|each| each.may_insert_twice()));
                match operation {
                    CollectionOperation::Record { .. } => {
                        Weight { length: 80 * sides * tiers, paths: sides * (3 * (tiers + retries) + 5) }
                    }
                    CollectionOperation::Write { .. }
                    | CollectionOperation::Update { .. }
                    | CollectionOperation::Replace { .. } => {
                        Weight { length: 50 * sides * tiers, paths: sides * (3 * (tiers + retries) + 1) }
                    }
                    CollectionOperation::Read { .. }
                    | CollectionOperation::TakeWord
                    | CollectionOperation::Remove => Weight { length: 30 * sides, paths: 2 * sides },
                    CollectionOperation::KeysToPool { .. } => Weight { length: 30 * sides, paths: 2 * sides },
                    CollectionOperation::Clear
                    | CollectionOperation::Length
                    | CollectionOperation::Keys { .. } => Weight { length: 10 * sides, paths: sides },
                }
            }
        }
    }
}
