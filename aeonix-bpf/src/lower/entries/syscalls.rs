//! Pairs a system call's return with its entry.
//!
//! Either may be missing. The kernel can skip a return, so an entry record is tagged with its call's number. And a return has
//! no entry if seccomp denies the call, in the child of a fork, and if the call began before the trace.

use aeonix_format::{Counted, LossKind, StateId, Trigger, WORD};

use super::EntryWriter;
use super::calls::{EntryRecords, Hidden, Recalled, record_size};
use super::schedule::{Step, context_values_used, is_for_any, is_for_exec};
use crate::hir::{ContextValue, Root};
use crate::ir::{
    Arithmetic, BlockId, CollectionOperation, Comparison, Intrinsic, Offset, Operand, Operation, Place,
};
use crate::lower::builder::{Lowerer, is_false, is_true};
use crate::lower::kernel::context_shape;

/// A tag takes the low bits of a word. A time in the rest still measures 52 days.
const TAG_BITS: u32 = 11;
const TAG_MASK: u32 = (1 << TAG_BITS) - 1;

/// A step's position on `sys_enter`, and where to go once it has been deferred.
pub type Deferral = (usize, BlockId);

/// The calls that a root's steps look at, unless that is all. A return does not tell the two kinds of `execve`
/// apart, so a root on the return of either watches both.
pub fn watched_syscalls(root: &Root) -> Option<Vec<i64>> {
    let mut numbers = root.syscalls.clone()?;
    if is_on_return(root) && is_for_exec(root) {
        numbers.extend(root.architecture.abi().syscalls.execs);
        numbers.sort_unstable();
        numbers.dedup();
    }
    Some(numbers)
}

/// An entry record needs no tag if every call overwrites it, or if only one call ever writes or reads it.
pub fn is_tagged(root: &Root) -> bool {
    watched_syscalls(root).is_some_and(|numbers| numbers.len() > 1)
}

fn is_on_return(root: &Root) -> bool {
    matches!(&root.trigger, Trigger::Probe(probe) if probe.syscall_side() == Some(true))
}

impl EntryWriter<'_, '_> {
    /// Takes the entry record of the call that returns, or makes do without. It goes to `skipped` if that cannot be done.
    pub(super) fn take_syscall_record(&mut self, root: &Root, skipped: BlockId) -> Recalled {
        let records = self.records(root);
        let is_timed = context_values_used(self.lowerer.context, root).contains(&ContextValue::Duration);
        let mut place_for = |size| Place::from(self.lowerer.temporary(size + WORD));
        let record = place_for(record_size(records.words.len()));
        let texts: Vec<_> = records
            .texts
            .iter()
            .map(|(context_value, _)| place_for(context_shape(*context_value).size()))
            .collect();
        let (unrecorded, (done, [duration])) = (self.lowerer.new_block(), self.lowerer.new_join());

        // Removing a task's storage would cost an allocation on every call.
        let first = self.own_entry(records.state, CollectionOperation::TakeWord);
        self.lowerer.leave_if(is_false(first), unrecorded, &[]);
        if let Some(wanted) = root.syscalls.as_ref().filter(|_| is_tagged(root)) {
            let number = self.lowerer.check_tag(first, unrecorded);
            if is_for_exec(root) {
                self.lowerer.leave_unless_listed(number, wanted, skipped);
            }
        }
        self.read_record(&records, record, &texts, skipped);
        let elapsed = if is_timed { self.lowerer.time_since(first, is_tagged(root)) } else { 0.into() };
        self.lowerer.jump(done, &[elapsed]);

        self.lowerer.current = unrecorded;
        self.leave_if_registers_are_replaced(root, skipped);
        let elapsed = if is_timed { self.duration_without_entry(root, skipped) } else { 0.into() };
        for (at, context_value) in (1..).zip(&records.words) {
            let word = self.context_word(*context_value);
            self.lowerer.store(record.plus(at * WORD), word);
        }
        for ((context_value, _), place) in records.texts.iter().zip(&texts) {
            let address = self.context_word(context_value.address());
            self.read_syscall_text(*context_value, *place, address, None);
        }
        self.lowerer.enter(done, &[elapsed]);

        let mut recalled = self.recorded_words(record, records.words);
        let view = |((context_value, _), place)| {
            (context_value, self.lowerer.view(place, &context_shape(context_value)))
        };
        recalled.extend(records.texts.into_iter().zip(texts).map(view));
        recalled.push((ContextValue::Duration, duration.into()));
        recalled
    }

    fn read_record(&mut self, records: &EntryRecords, record: Place, texts: &[Place], lost: BlockId) {
        let read = |to, size| CollectionOperation::Read { at: Offset::default(), to, size };
        if !records.words.is_empty() {
            self.own_entry(records.state, read(record, record_size(records.words.len())));
        }
        for (&(context_value, state), &to) in records.texts.iter().zip(texts) {
            let is_recorded = self.own_entry(state, read(to, context_shape(context_value).size()));
            self.lowerer.leave_if(is_false(is_recorded), lost, &[]);
        }
    }

    /// Every other call leaves its arguments in the saved registers.
    fn leave_if_registers_are_replaced(&mut self, root: &Root, replaced: BlockId) {
        let this = &mut self.lowerer;
        let signal_return = root.architecture.abi().syscalls.signal_return;
        if is_for_any(root, &[signal_return.into()]) {
            let number = this.intrinsic(Intrinsic::SyscallNumber);
            this.leave_if((number, Comparison::Equal, i64::from(signal_return).into()), replaced, &[]);
        }
        if is_for_exec(root) {
            let intact = this.new_block();
            this.leave_unless_succeeded(&this.abi().syscalls.execs, intact);
            this.jump(replaced, &[]);
            this.current = intact;
            root.syscalls.iter().for_each(|wanted| this.leave_unless_among(wanted, replaced));
        }
    }

    /// A new thread has been in its fork all its life, and a denied call takes no time.
    fn duration_without_entry(&mut self, root: &Root, began_earlier: BlockId) -> Operand {
        let this = &mut self.lowerer;
        let (done, [duration]) = this.new_join();
        if is_for_any(root, root.architecture.abi().syscalls.forks) {
            let other = this.new_block();
            this.leave_unless_succeeded(this.abi().syscalls.forks, other);
            let started = this.intrinsic(Intrinsic::TaskStarted);
            let age = this.time_since(started, false);
            this.jump(done, &[age]);
            this.current = other;
        }
        let (to, state) = (this.temporary(2 * WORD).into(), this.own_word(Hidden::HasReturned));
        let has_returned =
            self.own_entry(state, CollectionOperation::Read { at: Offset::default(), to, size: WORD });
        self.lowerer.leave_if(is_false(has_returned), began_earlier, &[]);
        self.lowerer.enter(done, &[0.into()]);
        duration
    }

    /// Only a thread whose calls can be denied pays for the mark.
    pub(super) fn mark_return(&mut self, done: BlockId) {
        let is_filtered = self.lowerer.intrinsic(Intrinsic::IsFiltered);
        self.lowerer.leave_if(is_false(is_filtered), done, &[]);
        let (state, from) =
            (self.lowerer.own_word(Hidden::HasReturned), self.lowerer.words_in_slot(&[1.into()]));
        self.write_record(state, true, from, WORD);
        self.lowerer.enter(done, &[]);
    }

    fn own_entry(&mut self, state: StateId, operation: CollectionOperation) -> Operand {
        let key = Some(self.call_key(true));
        self.lowerer.compute(Operation::Collection { state, key, operation })
    }

    pub(super) fn defer(&mut self, (position, afterwards): Deferral) {
        let word = self.lowerer.tag((position as u32 + 1).into());
        let (state, from) = (self.lowerer.own_word(Hidden::Deferred), self.lowerer.words_in_slot(&[word]));
        self.write_record(state, true, from, WORD);
        self.lowerer.count_wait(
            Counted::Deferred,
            "the trace ended before the kernel had read the system call's string",
        );
        self.lowerer.jump(afterwards, &[]);
    }

    pub(super) fn catch_up(&mut self, steps: &[(usize, Step)], done: BlockId) {
        let state = self.lowerer.own_word(Hidden::Deferred);
        let word = self.own_entry(state, CollectionOperation::TakeWord);
        let this = &mut self.lowerer;
        this.leave_if(is_false(word), done, &[]);
        this.check_tag(word, done);
        this.count_wait(Counted::Resumed, "a run that was deferred has been resumed");
        if matches!(&self.schedule.trigger, Trigger::Probe(probe) if probe.syscall_side().is_some()) {
            // If no probe caught an `execve` in time, its success has taken the arguments with it.
            let intact = this.new_block();
            this.leave_unless_succeeded(&this.abi().syscalls.execs, intact);
            let site = this.loss_site(
                LossKind::Missed,
                "this kernel offers no hook from which to read the arguments of execve",
            );
            this.perform(Operation::Loss { site, details: Vec::new() });
            this.jump(done, &[]);
            this.current = intact;
        }
        let first = this.apply(word, Arithmetic::ShiftRightUnsigned, TAG_BITS);
        for (position, step) in steps {
            let next = self.lowerer.new_block();
            self.lowerer.leave_if(
                (first, Comparison::GreaterUnsigned, (*position as u32 + 1).into()),
                next,
                &[],
            );
            self.step(step, None);
            self.lowerer.enter(next, &[]);
        }
        self.lowerer.enter(done, &[]);
    }
}

impl Lowerer<'_, '_> {
    fn own_word(&mut self, hidden: Hidden) -> StateId {
        self.context.hidden_state(hidden, 1, WORD, self.location)
    }

    /// The word with the current call's number below it.
    pub(super) fn tag(&mut self, word: Operand) -> Operand {
        let (raised, number) =
            (self.apply(word, Arithmetic::ShiftLeft, TAG_BITS), self.intrinsic(Intrinsic::SyscallNumber));
        let tag = self.apply(number, Arithmetic::And, TAG_MASK);
        self.apply(raised, Arithmetic::Or, tag)
    }

    /// Gives the number of the call that a word is from, or goes to `stale` if that is not the current one.
    fn check_tag(&mut self, word: Operand, stale: BlockId) -> Operand {
        let (tag, fresh) = (self.apply(word, Arithmetic::And, TAG_MASK), self.new_block());
        let number = self.intrinsic(Intrinsic::SyscallNumber);
        self.leave_if((tag, Comparison::Equal, number), fresh, &[]);
        self.leave_if((number, Comparison::NotEqual, self.abi().syscalls.execs[0].into()), stale, &[]);
        self.leave_if((tag, Comparison::NotEqual, self.abi().syscalls.execs[1].into()), stale, &[]);
        self.enter(fresh, &[]);
        tag
    }

    fn time_since(&mut self, started: Operand, is_tagged: bool) -> Operand {
        let now = self.intrinsic(Intrinsic::Now);
        if !is_tagged {
            return self.subtract(now, started);
        }
        let raised = self.apply(now, Arithmetic::ShiftLeft, TAG_BITS);
        let raised = self.apply(raised, Arithmetic::Or, TAG_MASK);
        let difference = self.subtract(raised, started);
        self.apply(difference, Arithmetic::ShiftRightSigned, TAG_BITS)
    }

    /// Goes on only if one of these calls is returning 0.
    fn leave_unless_succeeded(&mut self, syscalls: &[i64], elsewhere: BlockId) {
        let result = self.intrinsic(Intrinsic::Result);
        self.leave_if(is_true(result), elsewhere, &[]);
        self.leave_unless_among(syscalls, elsewhere);
    }

    fn count_wait(&mut self, counted: Counted, message: &str) {
        let site = self.loss_site(LossKind::Missed, message);
        self.context.module.interface.losses[site.index()].counted = counted;
        self.perform(Operation::Loss { site, details: Vec::new() });
    }
}
