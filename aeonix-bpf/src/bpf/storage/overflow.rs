//! Gives the maps whose values have long texts an [overflow](Heads), and rewrites the operations on them.
//!
//! The first map alone says whether a key is present, and has every word that hooks update. A text is in the overflow before
//! its head is written, and leaves it before its head goes. So a head without its overflow is a key that is being removed.

use std::iter::zip;
use std::mem::{replace, take};

use aeonix_format::{HEAD_CAPACITY, Heads, LossId, State, StateId, TierKind, WORD};

use super::writer::Writer;
use super::{MOST_MAPS_FOR_SPEED, StoragePlan, is_large};
use crate::ir::{
    CollectionOperation, Comparison, Instruction, Module, Offset, Operand, Operation, Place, Target,
    Terminator, Value, Width,
};

/// Each use of the map takes about four times the code.
const MOST_USES: usize = 32;
/// For the hash tables of all states: half of the loader's default budget.
const MOST_TABLE_BYTES: u64 = 64 << 20;
const BUCKET: u64 = 16;

pub fn add_overflows(module: &mut Module) {
    let has_texts = |state: &State| state.keys.is_some() && !Heads::of(&state.content).texts.is_empty();
    if !module.interface.states.iter().any(has_texts) {
        return;
    }
    let storage = StoragePlan::new(module);
    let mut rewritten = module.clone();
    for state in choose(module, &storage) {
        let original = &mut rewritten.interface.states[state.index()];
        let overflow = State { exposed: false, is_internal: true, growing: None, ..original.clone() };
        original.overflow = Some(StateId::new(rewritten.initial.len()));
        rewritten.interface.states.push(overflow);
        rewritten.initial.push(Vec::new());
    }
    for position in 0..module.functions.len() {
        let function = replace(&mut rewritten.functions[position], module.functions[position].outline());
        let mut writer = Writer::new(&mut rewritten, function);
        writer.rewrite();
        let function = writer.function;
        rewritten.functions[position] = function;
    }
    // A new join can hide that another map's key is the thread's id, and that map's entries would then outlive it.
    let after = StoragePlan::new(&rewritten);
    if (0..module.initial.len()).map(StateId::new).all(|it| storage.is_per_task(it) == after.is_per_task(it))
    {
        *module = rewritten;
    }
}

/// An overflow only saves memory, so a program that is near a limit gets none.
fn choose(module: &Module, storage: &StoragePlan) -> Vec<StateId> {
    let table = |entries: u32| BUCKET * u64::from(entries).next_power_of_two();
    let mut bytes =
        storage.maps.iter().map(|map| table(map.entries) + u64::from(map.value_size)).sum::<u64>();
    let mut maps = storage.maps.len();
    let mut is_chosen = |id: StateId, state: &State| {
        let heads = Heads::of(&state.content);
        let Some([side]) = storage.collection(id).map(|collection| &collection.sides[..]) else {
            return false;
        };
        let is_on_demand = side.tiers.iter().all(|tier| tier.kind == TierKind::Hash && !tier.per_cpu)
            && is_large(state, side.tiers[0].key_size);
        if state.is_internal || heads.texts.is_empty() || !is_on_demand {
            return false;
        }
        let operations = module.functions.iter().flat_map(|function| function.instructions());
        let uses: Vec<_> = (operations.filter_map(|each| match &each.operation {
            Operation::Collection { state, operation, .. } if *state == id => Some(operation),
            _ => None,
        }))
        .collect();
        let more = side.tiers.iter().map(|tier| 2 * table(tier.entries)).sum::<u64>();
        let fits = uses.len() <= MOST_USES
            && uses.iter().all(|operation| keeps_texts_whole(operation, &heads))
            && bytes + more <= MOST_TABLE_BYTES
            && maps + side.tiers.len() <= MOST_MAPS_FOR_SPEED;
        if fits {
            (bytes, maps) = (bytes + more, maps + side.tiers.len());
        }
        fits
    };
    let states = zip((0..).map(StateId::new), &module.interface.states);
    states.filter(|(id, state)| is_chosen(*id, state)).map(|(id, _)| id).collect()
}

fn keeps_texts_whole(operation: &CollectionOperation, heads: &Heads) -> bool {
    let (CollectionOperation::Read { at, size, .. } | CollectionOperation::Write { at, size, .. }) =
        *operation
    else {
        return true;
    };
    heads.texts.iter().all(|&(start, capacity)| {
        let is_apart = size == 0 || at.reach() + size <= start - WORD || start + capacity <= at.fixed;
        is_apart || at.variable.is_none() && at.fixed < start && start + capacity <= at.fixed + size
    })
}

/// One entry of a map with an overflow.
struct Subject {
    state: StateId,
    overflow: StateId,
    key: Option<Place>,
    heads: Heads,
}

/// The part of a value that is read or written, and the program's own copy of it.
struct Part {
    at: Offset,
    size: u32,
    own: Place,
}

impl Subject {
    fn in_head(&self, at: Offset) -> Offset {
        Offset { fixed: self.heads.offset(at.fixed), ..at }
    }

    fn size_in_head(&self, part: &Part) -> u32 {
        self.heads.offset(part.at.fixed + part.size) - self.heads.offset(part.at.fixed)
    }

    /// Each long text in the part, with its length's word.
    fn texts(&self, part: &Part) -> Vec<Part> {
        let range = part.at.fixed + 1..part.at.fixed + part.size;
        let text = |&(start, capacity): &(u32, u32)| Part {
            at: Offset::default().plus(start - WORD),
            size: WORD + capacity,
            own: part.own.plus(start - WORD - part.at.fixed),
        };
        self.heads.texts.iter().filter(|(start, _)| range.contains(start)).map(text).collect()
    }
}

impl Writer<'_> {
    fn rewrite(&mut self) {
        for block in self.function.block_ids() {
            let instructions = take(&mut self.function[block].instructions);
            let terminator = replace(&mut self.function[block].terminator, Terminator::Return(Vec::new()));
            let location = self.function[block].location;
            self.current = block;
            instructions.into_iter().for_each(|instruction| self.rewrite_instruction(instruction));
            let last = &mut self.function[self.current];
            (last.terminator, last.location) = (terminator, location);
        }
    }

    fn rewrite_instruction(&mut self, mut instruction: Instruction) {
        self.location = instruction.location;
        if let Operation::Collection { state, key, operation } = &mut instruction.operation
            && let State { overflow: Some(overflow), content, .. } =
                &self.module.interface.states[state.index()]
        {
            let subject =
                Subject { state: *state, overflow: *overflow, key: *key, heads: Heads::of(content) };
            match operation {
                &mut CollectionOperation::Read { at, to, size } => {
                    return self.read_part(&subject, Part { at, size, own: to }, instruction.results[0]);
                }
                &mut CollectionOperation::Write { at, from, size, loss } => {
                    return self.write_part(&subject, Part { at, size, own: from }, loss);
                }
                CollectionOperation::Update { at, .. } | CollectionOperation::Replace { at, .. } => {
                    *at = subject.in_head(*at)
                }
                CollectionOperation::Record { at, .. } => *at = subject.heads.offset(*at),
                CollectionOperation::Remove => {
                    // Most overflows stay empty, and their count is cheaper than a deletion.
                    let done = self.new_block();
                    let length = self.ask(subject.overflow, None, CollectionOperation::Length);
                    self.leave_if(length, Comparison::Equal, 0, done);
                    self.ask(subject.overflow, subject.key, CollectionOperation::Remove);
                    self.enter(done);
                }
                CollectionOperation::Clear => self.change(subject.overflow, None, CollectionOperation::Clear),
                CollectionOperation::TakeWord
                | CollectionOperation::Length
                | CollectionOperation::Keys { .. }
                | CollectionOperation::KeysToPool { .. } => {}
            }
        }
        self.function[self.current].instructions.push(instruction);
    }

    fn read_part(&mut self, subject: &Subject, part: Part, result: Value) {
        let (at, size) = (subject.in_head(part.at), subject.size_in_head(&part));
        let (head, copies) = self.head_of(subject, &part);
        let is_present =
            self.ask(subject.state, subject.key, CollectionOperation::Read { at, to: head, size });
        for (to, from, size) in copies {
            self.perform(Operation::Copy { to, from, length: size.into() });
        }
        let (done, texts) = (self.new_block(), subject.texts(&part));
        self.function[done].parameters.push(result);
        for text in &texts {
            let next = self.skip_if_short(text);
            let read = CollectionOperation::Read { at: text.at, to: text.own, size: text.size };
            let is_whole = self.ask(subject.overflow, subject.key, read);
            self.leave_if(is_whole, Comparison::NotEqual, 0, next);
            self.perform(Operation::Zero { to: part.own, size: part.size });
            self.function[self.current].terminator =
                Terminator::Jump(Target { block: done, arguments: vec![0.into()] });
            self.current = next;
        }
        self.function[self.current].terminator =
            Terminator::Jump(Target { block: done, arguments: vec![is_present] });
        self.current = done;
    }

    fn write_part(&mut self, subject: &Subject, part: Part, loss: LossId) {
        let (done, texts) = (self.new_block(), subject.texts(&part));
        let write =
            |text: &Part| CollectionOperation::Write { at: text.at, from: text.own, size: text.size, loss };
        for text in &texts {
            let next = self.skip_if_short(text);
            self.change(subject.overflow, subject.key, write(text));
            // If that has failed, the loss is counted, and the entry stays as it was.
            let is_kept = self.has_key(subject.overflow, subject.key, text.own);
            self.leave_if(is_kept, Comparison::Equal, 0, done);
            self.enter(next);
        }
        let (at, size) = (subject.in_head(part.at), subject.size_in_head(&part));
        let (head, copies) = self.head_of(subject, &part);
        for (from, to, size) in copies {
            self.perform(Operation::Copy { to, from, length: size.into() });
        }
        self.change(subject.state, subject.key, CollectionOperation::Write { at, from: head, size, loss });
        for text in &texts {
            let (next, refused) = (self.skip_if_short(text), self.new_block());
            let is_present = self.has_key(subject.state, subject.key, text.own);
            self.leave_if(is_present, Comparison::Equal, 0, refused);
            // Another CPU's removal may have come between the two writes.
            self.change(subject.overflow, subject.key, write(text));
            self.enter(next);
            self.current = refused;
            self.ask(subject.overflow, subject.key, CollectionOperation::Remove);
            self.enter(done);
            self.current = next;
        }
        self.enter(done);
    }

    /// A place for the part's head, and the runs to copy: each in the part's own copy, in that place, and its size.
    fn head_of(&mut self, subject: &Subject, part: &Part) -> (Place, Vec<(Place, Place, u32)>) {
        let (start, runs) = (part.at.fixed, subject.heads.runs(part.at.fixed, part.at.fixed + part.size));
        if runs.len() <= 1 {
            return (part.own, Vec::new());
        }
        let head = self.slot(subject.size_in_head(part));
        let in_head = |at| head.plus(subject.heads.offset(at) - subject.heads.offset(start));
        (head, runs.into_iter().map(|(at, size)| (part.own.plus(at - start), in_head(at), size)).collect())
    }

    /// Gives the block that a text within its head goes to.
    fn skip_if_short(&mut self, text: &Part) -> crate::ir::BlockId {
        let (length, next) =
            (self.compute(Operation::Load { from: text.own, width: Width::Word }), self.new_block());
        self.leave_if(length, Comparison::LessOrEqualUnsigned, HEAD_CAPACITY, next);
        next
    }

    /// Nothing is written to `unused`.
    fn has_key(&mut self, state: StateId, key: Option<Place>, unused: Place) -> Operand {
        self.ask(state, key, CollectionOperation::Read { at: Offset::default(), to: unused, size: 0 })
    }
}
