//! Carries what is known at a call's start to its end.
//!
//! A system call's entry record is kept with its task. A function's is kept under its task and its place on the stack,
//! so that recursion, and a return that is never seen, cannot pair it with the wrong call.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use aeonix_format::{HookKind, LossKind, Probe, StateId, Trigger, WORD};
use rustc_hash::FxBuildHasher;

use super::EntryWriter;
use super::schedule::{context_values_used, is_for_exec};
use super::syscalls::{Deferral, is_tagged};
use crate::hir::{ContextValue, Root, UnitId};
use crate::ir::{Arithmetic, BlockId, CollectionOperation, Intrinsic, Offset, Operand, Operation, Place};
use crate::lower::builder::{Lowerer, is_false};
use crate::lower::kernel::context_shape;
use crate::lower::value::Lowered;

/// The states that the compiler adds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Hidden {
    /// For a unit on a return: the time of the call's start, which is never zero, then its arguments.
    SyscallRecords {
        unit: UnitId,
        with_texts: bool,
    },
    /// One of `execve`'s texts, for every unit on its return. Two would be too large for task storage.
    SyscallText(ContextValue),
    FunctionRecords(UnitId, Option<HookKind>),
    /// One more than the position of the first step that the task's system call has deferred, tagged with that call.
    Deferred,
    /// Nonzero once the task has returned from a system call.
    HasReturned,
    /// For the entry of this number.
    TargetNames(usize),
    MarkerArguments(usize),
    Variables(usize),
    Cookies(usize),
    Jumps(usize),
    Calls(usize),
    /// The pool of buffers for loops over this map.
    KeyLists(StateId),
}

/// The context values that a return gets from its call's start.
pub type Recalled = Vec<(ContextValue, Lowered)>;

/// The layout of a root's entry records.
pub(super) struct EntryRecords {
    pub state: StateId,
    /// The context values that follow the time, a word for each.
    pub words: Vec<ContextValue>,
    pub texts: Vec<(ContextValue, StateId)>,
    is_per_task: bool,
}

/// Of the time and that many more words.
pub(super) fn record_size(words: usize) -> u32 {
    (1 + words as u32) * WORD
}

impl EntryWriter<'_, '_> {
    pub(super) fn records(&mut self, root: &Root) -> EntryRecords {
        let Trigger::Probe(probe) = &root.trigger else { unreachable!("only a probe is on a return") };
        let (unit, is_per_task, with_texts) = (root.unit, probe.syscall_side().is_some(), is_for_exec(root));
        let context_values = context_values_used(self.lowerer.context, root).iter();
        let arguments = context_values.filter(|context_value| context_value.is_argument());
        // The other system calls leave their strings in place, so the address is enough.
        let context_values: BTreeSet<ContextValue> = arguments
            .map(|context_value| if with_texts { *context_value } else { context_value.address() })
            .collect();
        let (texts, words): (Vec<_>, Vec<_>) =
            context_values.into_iter().partition(ContextValue::is_syscall_text);
        let (hidden, key_words) = match probe {
            _ if is_per_task => (Hidden::SyscallRecords { unit, with_texts }, 1),
            Probe::MultiAttach { kind, .. } => (Hidden::FunctionRecords(unit, Some(*kind)), 3),
            _ => (Hidden::FunctionRecords(unit, None), 3),
        };
        let mut state_for = |hidden, key_words, size| {
            self.lowerer.context.hidden_state(hidden, key_words, size, self.lowerer.location)
        };
        let state = state_for(hidden, key_words, record_size(words.len()));
        let with_state = |text| (text, state_for(Hidden::SyscallText(text), 1, context_shape(text).size()));
        EntryRecords { state, words, texts: texts.into_iter().map(with_state).collect(), is_per_task }
    }

    pub(super) fn call_key(&mut self, is_per_task: bool) -> Place {
        let this = &mut self.lowerer;
        let words = if is_per_task {
            vec![this.intrinsic(Intrinsic::ThreadId)]
        } else {
            // A function that ends by jumping to another shares its place on the stack with it.
            let target = match &self.schedule.trigger {
                Trigger::Probe(Probe::Trampoline { function, .. }) => {
                    (FxBuildHasher.hash_one(function) as i64).into()
                }
                _ => this.target_number(),
            };
            vec![this.intrinsic(Intrinsic::Task), this.intrinsic(Intrinsic::CallFrame), target]
        };
        this.words_in_slot(&words)
    }

    pub(super) fn record_call(&mut self, root: &Root) {
        let records = self.records(root);
        let mut words: Vec<Operand> =
            records.words.iter().map(|context_value| self.context_word(*context_value)).collect();
        let is_timed = context_values_used(self.lowerer.context, root).contains(&ContextValue::Duration);
        let started = if is_timed { self.lowerer.intrinsic(Intrinsic::Now) } else { 1.into() };
        words.insert(0, if is_tagged(root) { self.lowerer.tag(started) } else { started });
        let from = self.lowerer.words_in_slot(&words);
        self.write_record(records.state, records.is_per_task, from, record_size(records.words.len()));
    }

    pub(super) fn record_texts(&mut self, root: &Root, deferral: Option<Deferral>) {
        for (context_value, state) in self.records(root).texts {
            let shape = context_shape(context_value);
            let (place, address) =
                (self.lowerer.temporary_for(&shape), self.context_word(context_value.address()));
            self.read_syscall_text(context_value, place, address, deferral);
            self.write_record(state, true, place, shape.size());
        }
    }

    pub(super) fn write_record(&mut self, state: StateId, is_per_task: bool, from: Place, size: u32) {
        let loss =
            self.lowerer.loss_site(LossKind::Missed, "there was no room to record the start of a call");
        let key = Some(self.call_key(is_per_task));
        let operation = CollectionOperation::Write { at: Offset::default(), from, size, loss };
        self.lowerer.perform(Operation::Collection { state, key, operation });
    }

    /// Takes a function's entry record, or goes to `unseen` if there is none.
    pub(super) fn take_record(&mut self, root: &Root, unseen: BlockId) -> Recalled {
        let EntryRecords { state, words, .. } = self.records(root);
        let size = record_size(words.len());
        let to = Place::from(self.lowerer.temporary(size + WORD));
        let key = Some(self.call_key(false));
        let collection = |operation| Operation::Collection { state, key, operation };
        let is_recorded =
            self.lowerer.compute(collection(CollectionOperation::Read { at: Offset::default(), to, size }));
        self.lowerer.leave_if(is_false(is_recorded), unseen, &[]);
        self.lowerer.compute(collection(CollectionOperation::Remove));
        let mut recalled = self.recorded_words(to, words);
        if context_values_used(self.lowerer.context, root).contains(&ContextValue::Duration) {
            let (started, now) = (self.lowerer.load(to), self.lowerer.intrinsic(Intrinsic::Now));
            recalled.push((ContextValue::Duration, self.lowerer.subtract(now, started).into()));
        }
        recalled
    }

    pub(super) fn recorded_words(&mut self, record: Place, words: Vec<ContextValue>) -> Recalled {
        let view = |(at, context_value)| {
            (context_value, self.lowerer.view(record.plus(at * WORD), &context_shape(context_value)))
        };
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
        let cookie = self.intrinsic(Intrinsic::Cookie);
        self.apply(cookie, Arithmetic::And, u32::MAX)
    }
}
