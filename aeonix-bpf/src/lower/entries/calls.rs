//! Carries what is known at a call's start to its end.
//!
//! A system call's note is kept with its task. A function's is kept under its task and its place on the stack,
//! so that recursion, and a return that is never seen, cannot pair it with the wrong call.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use aeonix_format::{LossKind, Probe, SetKind, StateId, Trigger, WORD};
use rustc_hash::FxBuildHasher;

use super::EntryWriter;
use super::schedule::{is_for_exec, offers_used};
use super::syscalls::{Postponement, is_tagged};
use crate::hir::{Offer, Root, UnitId};
use crate::ir::{Arithmetic, BlockId, CollectionOperation, Fact, Offset, Operand, Operation, Place};
use crate::lower::builder::{Lowerer, is_false};
use crate::lower::kernel::offer_shape;
use crate::lower::value::Lowered;

/// The states that the compiler adds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Hidden {
    /// For a unit on a return: the time of the call's start, which is never zero, then its arguments.
    SyscallNotes {
        unit: UnitId,
        with_texts: bool,
    },
    /// One of `execve`'s texts, for every unit on its return. Two would be too large for task storage.
    SyscallText(Offer),
    FunctionNotes(UnitId, Option<SetKind>),
    /// One more than the position of the first step that the task's system call has put off, tagged with that call.
    PutOff,
    /// Nonzero once the task has returned from a system call.
    HasReturned,
    /// For the entry of this number.
    TargetNames(usize),
    MarkerArguments(usize),
    Cookies(usize),
    Jumps(usize),
    Calls(usize),
    /// The pool of buffers for loops over this map.
    KeyLists(StateId),
}

/// The offers that a return gets from its call's start.
pub type Recalled = Vec<(Offer, Lowered)>;

/// The layout of a root's notes.
pub(super) struct Notes {
    pub state: StateId,
    /// The offers that follow the time, a word for each.
    pub words: Vec<Offer>,
    pub texts: Vec<(Offer, StateId)>,
    is_per_task: bool,
}

/// Of the time and that many more words.
pub(super) fn note_size(words: usize) -> u32 {
    (1 + words as u32) * WORD
}

impl EntryWriter<'_, '_> {
    pub(super) fn notes(&mut self, root: &Root) -> Notes {
        let Trigger::Probe(probe) = &root.trigger else { unreachable!("only a probe is on a return") };
        let (unit, is_per_task, with_texts) = (root.unit, probe.syscall_side().is_some(), is_for_exec(root));
        let offers = offers_used(self.lowerer.context, root).iter();
        let arguments = offers.filter(|offer| offer.is_argument());
        // The other system calls leave their strings in place, so the address is enough.
        let offers: BTreeSet<Offer> =
            arguments.map(|offer| if with_texts { *offer } else { offer.address() }).collect();
        let (texts, words): (Vec<_>, Vec<_>) = offers.into_iter().partition(Offer::is_syscall_text);
        let (hidden, key_words) = match probe {
            _ if is_per_task => (Hidden::SyscallNotes { unit, with_texts }, 1),
            Probe::Set { kind, .. } => (Hidden::FunctionNotes(unit, Some(*kind)), 3),
            _ => (Hidden::FunctionNotes(unit, None), 3),
        };
        let mut state_for = |hidden, key_words, size| {
            self.lowerer.context.hidden_state(hidden, key_words, size, self.lowerer.location)
        };
        let state = state_for(hidden, key_words, note_size(words.len()));
        let with_state = |text| (text, state_for(Hidden::SyscallText(text), 1, offer_shape(text).size()));
        Notes { state, words, texts: texts.into_iter().map(with_state).collect(), is_per_task }
    }

    pub(super) fn call_key(&mut self, is_per_task: bool) -> Place {
        let this = &mut self.lowerer;
        let words = if is_per_task {
            vec![this.fact(Fact::ThreadId)]
        } else {
            // A function that ends by jumping to another shares its place on the stack with it.
            let target = match &self.schedule.trigger {
                Trigger::Probe(Probe::Trampoline { function, .. }) => {
                    (FxBuildHasher.hash_one(function) as i64).into()
                }
                _ => this.target_number(),
            };
            vec![this.fact(Fact::Task), this.fact(Fact::CallFrame), target]
        };
        this.words_in_slot(&words)
    }

    pub(super) fn note_call(&mut self, root: &Root) {
        let notes = self.notes(root);
        let mut words: Vec<Operand> = notes.words.iter().map(|offer| self.offered_word(*offer)).collect();
        let is_timed = offers_used(self.lowerer.context, root).contains(&Offer::Duration);
        let started = if is_timed { self.lowerer.fact(Fact::Now) } else { 1.into() };
        words.insert(0, if is_tagged(root) { self.lowerer.tag(started) } else { started });
        let from = self.lowerer.words_in_slot(&words);
        self.write_note(notes.state, notes.is_per_task, from, note_size(notes.words.len()));
    }

    pub(super) fn note_texts(&mut self, root: &Root, postponement: Option<Postponement>) {
        for (offer, state) in self.notes(root).texts {
            let shape = offer_shape(offer);
            let (place, address) = (self.lowerer.temporary_for(&shape), self.offered_word(offer.address()));
            self.read_syscall_text(offer, place, address, postponement);
            self.write_note(state, true, place, shape.size());
        }
    }

    pub(super) fn write_note(&mut self, state: StateId, is_per_task: bool, from: Place, size: u32) {
        let loss = self.lowerer.loss_site(LossKind::Missed, "there was no room to note the start of a call");
        let key = Some(self.call_key(is_per_task));
        let operation = CollectionOperation::Write { at: Offset::default(), from, size, loss };
        self.lowerer.perform(Operation::Collection { state, key, operation });
    }

    /// Takes a function's note, or goes to `unseen` if there is none.
    pub(super) fn take_note(&mut self, root: &Root, unseen: BlockId) -> Recalled {
        let Notes { state, words, .. } = self.notes(root);
        let size = note_size(words.len());
        let to = Place::from(self.lowerer.temporary(size + WORD));
        let key = Some(self.call_key(false));
        let collection = |operation| Operation::Collection { state, key, operation };
        let is_noted =
            self.lowerer.compute(collection(CollectionOperation::Read { at: Offset::default(), to, size }));
        self.lowerer.leave_if(is_false(is_noted), unseen, &[]);
        self.lowerer.compute(collection(CollectionOperation::Remove));
        let mut recalled = self.noted_words(to, words);
        if offers_used(self.lowerer.context, root).contains(&Offer::Duration) {
            let (started, now) = (self.lowerer.load(to), self.lowerer.fact(Fact::Now));
            recalled.push((Offer::Duration, self.lowerer.subtract(now, started).into()));
        }
        recalled
    }

    pub(super) fn noted_words(&mut self, note: Place, words: Vec<Offer>) -> Recalled {
        let view = |(at, offer)| (offer, self.lowerer.view(note.plus(at * WORD), &offer_shape(offer)));
        (1..).zip(words).map(view).collect()
    }
}

impl Lowerer<'_, '_> {
    pub(super) fn words_in_slot(&mut self, words: &[Operand]) -> Place {
        let place = Place::from(self.temporary(words.len() as u32 * WORD));
        (0..).zip(words).for_each(|(at, &word)| self.store(place.plus(at * WORD), word));
        place
    }

    /// The loader's number for the target that was hit.
    pub(super) fn target_number(&mut self) -> Operand {
        let cookie = self.fact(Fact::Cookie);
        self.apply(cookie, Arithmetic::And, u32::MAX)
    }
}
