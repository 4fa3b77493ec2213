//! Replaces the load of a slot's word by what was stored there, or loaded from there, on every path before it.
//! Likewise a copy of a copy reads the original, if that is unchanged.
//!
//! It remembers only the most recent words, which keeps it linear. The stores that it leaves unread are for
//! `dead_stores` and `overwritten_stores` to remove.

use aeonix_format::WORD;
use rustc_hash::FxHashMap;

use super::rewrite::Substitution;
use super::words::{Word, filled_by};
use crate::ir::flow::Flow;
use crate::ir::{Bounded, Function, Instruction, Operand, Operation, Place, SlotId, Space, Width};

const REMEMBERED_WORDS: usize = 32;
const REMEMBERED_COPIES: usize = 4;

pub fn run(function: &mut Function) -> bool {
    let reads_slot = |operation: &Operation| matches!(operation, Operation::Load { from, .. } | Operation::Copy { from, .. } if slot_of(*from).is_some());
    if !function.instructions().any(|instruction| reads_slot(&instruction.operation)) {
        return false;
    }
    let flow = Flow::of(function);
    let mut writes = None;
    let mut substitution = Substitution::new(function);
    let mut arriving: Vec<Option<Contents>> = vec![None; function.blocks.len()];
    let mut changed = false;
    for &block in &flow.order {
        let mut contents = arriving[block.index()].take().unwrap_or_default();
        if flow.is_loop_header(block) {
            writes
                .get_or_insert_with(|| Writes::of(function, &flow))
                .forget_in_loop(flow.position(block), &mut contents);
        }
        function[block].instructions.retain_mut(|instruction| {
            changed |= contents.read_original(&mut instruction.operation, &mut substitution);
            let is_needed = contents.follow(instruction, &mut substitution);
            changed |= !is_needed;
            is_needed
        });
        for next in function[block].terminator.successors().filter(|&next| !flow.is_back_edge(block, next)) {
            match &mut arriving[next.index()] {
                Some(earlier) => earlier.keep_shared(&contents),
                first => *first = Some(contents.clone()),
            }
        }
    }
    if changed {
        substitution.apply(function);
    }
    changed
}

fn loaded_word(operation: &Operation) -> Option<Word> {
    if let Operation::Load { from, width: Width::Word } = *operation { Word::at(from) } else { None }
}

fn slot_of(place: Place) -> Option<SlotId> {
    if let Space::Slot(slot) = place.space { Some(slot) } else { None }
}

/// A call may write any slot.
fn changes_everything(operation: &Operation) -> bool {
    matches!(operation, Operation::Call { .. })
}

#[derive(Clone, Default)]
struct Contents {
    /// The most recent last.
    words: Vec<(Word, Operand)>,
    copies: Vec<Copied>,
}

/// Two runs of words in different slots, whose first `length` bytes are the same.
#[derive(Clone, Copy, PartialEq)]
struct Copied {
    to: Word,
    from: Word,
    length: Bounded,
}

impl Contents {
    /// Says whether it has changed the operation.
    fn read_original(&self, operation: &mut Operation, substitution: &mut Substitution) -> bool {
        let Operation::Copy { to, from, length } = operation else { return false };
        let length = Bounded { operand: substitution.resolve(length.operand), ..*length };
        let earlier =
            self.copies.iter().find(|copied| Some(copied.to) == Word::at(*from) && copied.length == length);
        // A copy within one slot might overlap itself.
        let Some(&Copied { from: original, .. }) =
            earlier.filter(|copied| Some(copied.from.slot) != slot_of(*to))
        else {
            return false;
        };
        *from = Place::from(original.slot).plus(original.offset);
        true
    }

    /// Says whether the instruction is still needed.
    fn follow(&mut self, instruction: &Instruction, substitution: &mut Substitution) -> bool {
        let operation = &instruction.operation;
        if let Operation::Arithmetic(..) | Operation::Compare(..) | Operation::Intrinsic(_) = operation {
            return true;
        }
        if let Some(word) = loaded_word(operation) {
            let (result, known) = (instruction.results[0], self.get(word));
            match known {
                Some(known) => substitution.set(result, known),
                None => self.add(word, result.into()),
            }
            return known.is_none();
        }
        if changes_everything(operation) {
            *self = Contents::default();
        }
        for touch in operation.touches().iter().filter(|touch| touch.writes) {
            self.words.retain(|(word, _)| !word.may_be_in(touch));
            self.copies.retain(|copied| {
                ![copied.to, copied.from]
                    .iter()
                    .any(|start| start.run_may_be_in(touch, copied.length.maximum))
            });
        }
        if let Operation::Copy { to, from, length } = *operation
            && let (Some(to), Some(from)) = (Word::at(to), Word::at(from))
            && to.slot != from.slot
        {
            let length = Bounded { operand: substitution.resolve(length.operand), ..length };
            self.copies.insert(0, Copied { to, from, length });
            self.copies.truncate(REMEMBERED_COPIES);
        }
        for (index, word) in (0..).zip(filled_by(operation).into_iter().flatten()) {
            let content = match *operation {
                Operation::Store { value, .. } => Some(substitution.resolve(value)),
                Operation::Zero { .. } => Some(0.into()),
                Operation::Copy { from, .. } => {
                    Word::at(from).and_then(|from| self.get(from.plus(index * WORD)))
                }
                _ => None,
            };
            content.into_iter().for_each(|content| self.add(word, content));
        }
        true
    }

    fn get(&self, word: Word) -> Option<Operand> {
        self.words.iter().find(|(known, _)| *known == word).map(|&(_, content)| content)
    }

    /// The word must not be known yet.
    fn add(&mut self, word: Word, content: Operand) {
        if self.words.len() == REMEMBERED_WORDS {
            self.words.remove(0);
        }
        self.words.push((word, content));
    }

    fn keep_shared(&mut self, other: &Contents) {
        self.words.retain(|&(word, content)| other.get(word) == Some(content));
        self.copies.retain(|copied| other.copies.contains(copied));
    }
}

/// Where a function writes, by positions in reverse postorder.
struct Writes {
    /// In rising order. Under `None` are the blocks that may change everything.
    positions: FxHashMap<Option<SlotId>, Vec<usize>>,
    /// For a header, a position that no block of its loop lies beyond.
    loop_ends: Vec<usize>,
}

impl Writes {
    fn of(function: &Function, flow: &Flow) -> Writes {
        let mut positions: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (position, &block) in flow.order.iter().enumerate() {
            for operation in function[block].instructions.iter().map(|instruction| &instruction.operation) {
                let slots = operation.touches().into_iter().filter_map(|touch| match touch.place.space {
                    Space::Slot(slot) if touch.writes => Some(Some(slot)),
                    _ => None,
                });
                for written in slots.chain(changes_everything(operation).then_some(None)) {
                    positions.entry(written).or_default().push(position);
                }
            }
        }
        Writes { positions, loop_ends: loop_ends(flow) }
    }

    fn forget_in_loop(&self, header: usize, contents: &mut Contents) {
        let is_written = |slot: Option<SlotId>| {
            let positions = self.positions.get(&slot).map_or(&[][..], Vec::as_slice);
            let first = positions.get(positions.partition_point(|&position| position < header));
            first.is_some_and(|&position| position <= self.loop_ends[header])
        };
        if is_written(None) {
            *contents = Contents::default();
        }
        contents.words.retain(|(word, _)| !is_written(Some(word.slot)));
        contents
            .copies
            .retain(|copied| !is_written(Some(copied.to.slot)) && !is_written(Some(copied.from.slot)));
    }
}

fn loop_ends(flow: &Flow) -> Vec<usize> {
    let mut ends = vec![0; flow.order.len()];
    for (position, block) in flow.order.iter().enumerate().rev() {
        let sources = flow.predecessors[block.index()].iter().map(|&from| flow.position(from));
        let mut end = sources.fold(position, usize::max);
        // An inner loop's body may come after the outer loop's last back edge.
        let mut inner = position + 1;
        while inner <= end {
            end = end.max(ends[inner]);
            inner = ends[inner] + 1;
        }
        ends[position] = end;
    }
    ends
}
