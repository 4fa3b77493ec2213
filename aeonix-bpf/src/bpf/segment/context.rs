//! Only a probe's first segment has the context, so it saves what the others want from it.

use std::collections::BTreeMap;

use aeonix_format::{MOST_FRAMES, WORD};

use super::{Slots, load, store};
use crate::bpf::codegen::emit::needs_context;
use crate::ir::{Function, Instruction, Intrinsic, Operation, Place};

const STACK_SIZE: u32 = MOST_FRAMES * WORD;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wanted {
    Intrinsic(Intrinsic),
    KernelStack,
}

pub fn read_context_first(segments: &mut [Function], slots: &mut Slots) {
    let [first, others @ ..] = segments else { return };
    // Each slot holds the result, and then a stack's addresses.
    let mut saved: BTreeMap<Wanted, Place> = BTreeMap::new();
    for block in others.iter_mut().flat_map(|segment| &mut segment.blocks) {
        for instruction in std::mem::take(&mut block.instructions) {
            let (wanted, size) = match instruction.operation {
                Operation::Intrinsic(intrinsic) if needs_context(intrinsic) => {
                    (Wanted::Intrinsic(intrinsic), WORD)
                }
                Operation::KernelStack { .. } => (Wanted::KernelStack, WORD + STACK_SIZE),
                _ => {
                    block.instructions.push(instruction);
                    continue;
                }
            };
            let (place, location) =
                (*saved.entry(wanted).or_insert_with(|| slots.add(size).into()), instruction.location);
            block.instructions.push(load(instruction.results[0], place, location));
            if let Operation::KernelStack { to } = instruction.operation {
                let operation = Operation::Copy { to, from: place.plus(WORD), length: STACK_SIZE.into() };
                block.instructions.push(Instruction { results: Default::default(), operation, location });
            }
        }
    }
    for (wanted, place) in saved {
        let (value, location) = (first.new_value(), first.location);
        let operation = match wanted {
            Wanted::Intrinsic(intrinsic) => Operation::Intrinsic(intrinsic),
            Wanted::KernelStack => Operation::KernelStack { to: place.plus(WORD) },
        };
        let read = Instruction { results: [value].into_iter().collect(), operation, location };
        first[Function::ENTRY].instructions.splice(0..0, [read, store(place, value, location)]);
    }
}
