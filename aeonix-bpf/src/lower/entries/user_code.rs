//! Follows a call in user code from breakpoint to breakpoint, and decides at each whether the units run.
//!
//! A call is known by its process and the place of its return address. That place stays the same through tail
//! jumps, and when a coroutine moves to another thread.

use std::collections::BTreeSet;

use aeonix_format::arch::Branches;
use aeonix_format::breakpoint::{self, ALTERED, ARRIVAL, GO, GROUPED, JUMP, RETURN, SHARED, START};
use aeonix_format::{HookKind, LossKind, MemberKind, Probe, StateId, Trigger, WORD, call_record};

use super::EntryWriter;
use super::calls::{Hidden, Recalled};
use super::schedule::context_values_used;
use crate::hir::{ContextValue, Root};
use crate::ir::{
    Arithmetic, BlockId, CollectionOperation, Comparison, Intrinsic, Offset, Operand, Operation, Place,
};
use crate::lower::builder::{Lowerer, is_false, is_true};
use crate::lower::kernel::context_shape;

const NO_ROOM: &str = "too many calls in user code were unfinished at once";
const ALTERED_COPY: &str = "the call went to a compiler's copy of the function, such as `.constprop.0`, which may \
                            pass its arguments and result differently; name the copy to read its registers";
const OPTIMISED_AWAY: &str =
    "the call went to a copy of the function where what the unit reads was optimised away";
const FORKED: &str = "the call's start was not seen, as in a child that returns from its parent's calls";

/// The offset of `stack.hi` in a goroutine.
const GO_STACK_TOP: i32 = 8;

/// On a return: a copy of the entry record, or zeros, and the arguments that it holds.
pub(super) type Record = (Place, Vec<ContextValue>);

/// The maps in which a call is followed, and its key there.
#[derive(Clone, Copy)]
struct Call {
    cookie: Operand,
    key: Place,
    /// The key's second word at first.
    frame: Operand,
    jumps: StateId,
}

impl EntryWriter<'_, '_> {
    /// Goes to `idle` at a breakpoint in user code that runs no unit.
    pub(super) fn begin_user_hit(&mut self, idle: BlockId) {
        let Trigger::Probe(probe @ Probe::MultiAttach { kind, .. }) = &self.schedule.trigger else { return };
        if !probe.is_in_user_code() {
            return;
        }
        let unscoped = self.schedule.steps.iter().filter(|step| step.is_unscoped());
        self.targets.breakpoints.unscoped =
            unscoped.fold(0, |patterns, step| patterns | step.visit().patterns);
        let cookie = self.own_cookie();
        self.user_cookie = Some(cookie);
        self.user_record = match kind {
            HookKind::Uretprobe => Some(self.follow_to_return(cookie, idle)),
            HookKind::Uprobe => {
                self.skip_continuations(cookie, idle);
                None
            }
            _ => None,
        };
    }

    /// The cookie as [`Probe::MultiAttach`] describes it.
    pub(super) fn cookie(&mut self) -> Operand {
        match self.user_cookie {
            Some(cookie) => {
                self.lowerer.apply(cookie, Arithmetic::And, (!0 << 32 | breakpoint::NUMBER) as i64)
            }
            None => self.lowerer.intrinsic(Intrinsic::Cookie),
        }
    }

    /// Gives the call's arguments and duration, on a return in user code. Where the unit would read
    /// a wrong number it goes to `unseen`.
    pub(super) fn user_call(&mut self, root: &Root, unseen: BlockId) -> Recalled {
        let Some(mut cookie) = self.user_cookie else { return Vec::new() };
        let context_values = context_values_used(self.lowerer.context, root).clone();
        let mut kept = Recalled::new();
        if let Some((record, arguments)) = self.user_record.clone() {
            let started = self.lowerer.load(record.plus(call_record::TIME));
            if context_values.iter().any(needs_start) {
                self.require_start(started, unseen);
            }
            let this = &mut self.lowerer;
            let (is_recorded, first) =
                (this.test(started, Comparison::NotEqual, 0), this.load(record.plus(call_record::COOKIE)));
            cookie = this.choose(is_recorded, first, cookie);
            let view = |(at, context_value)| {
                (
                    context_value,
                    this.view(record.plus(call_record::ARGUMENTS + at * WORD), &context_shape(context_value)),
                )
            };
            kept.extend((0..).zip(arguments).map(view));
            if context_values.contains(&ContextValue::Duration) {
                let now = this.intrinsic(Intrinsic::Now);
                kept.push((ContextValue::Duration, this.subtract(now, started).into()));
            }
        }
        let is_marker =
            matches!(self.schedule.trigger, Trigger::Probe(Probe::MultiAttach { kind: HookKind::Usdt, .. }));
        if !is_marker
            && context_values
                .iter()
                .any(|context_value| context_value.is_argument() || *context_value == ContextValue::Result)
        {
            let this = &mut self.lowerer;
            let faithful = this.proceed_if_any(cookie, ALTERED);
            let is_named = |context_value: &ContextValue| matches!(context_value, ContextValue::Variable(_));
            this.count_missed(if context_values.iter().any(is_named) {
                OPTIMISED_AWAY
            } else {
                ALTERED_COPY
            });
            this.jump(unseen, &[]);
            this.current = faithful;
        }
        kept
    }

    fn user_state(&mut self, hidden: fn(usize) -> Hidden, key_words: u32, size: u32) -> StateId {
        let this = &mut self.lowerer;
        this.context.hidden_state(hidden(this.context.module.entries.len()), key_words, size, this.location)
    }

    fn own_cookie(&mut self) -> Operand {
        let cookies = self.user_state(Hidden::Cookies, 1, WORD);
        self.targets.breakpoints.cookies = Some(cookies);
        let this = &mut self.lowerer;
        let given = this.intrinsic(Intrinsic::Cookie);
        let (done, [cookie]) = this.new_join();
        let grouped = this.apply(given, Arithmetic::And, GROUPED as i64);
        this.leave_if(is_false(grouped), done, &[given]);
        let address = this.intrinsic(Intrinsic::Register(this.abi().registers.instruction_pointer));
        let in_page = this.apply(address, Arithmetic::And, breakpoint::IN_PAGE as i64);
        let key = this.add(given, in_page);
        let (key, to) = (this.words_in_slot(&[key]), Place::from(this.temporary(2 * WORD)));
        this.read_from(cookies, key, to, WORD);
        let own = this.load(to);
        this.enter(done, &[own]);
        cookie
    }

    fn call(&mut self, cookie: Operand) -> Call {
        let jumps = self.user_state(Hidden::Jumps, 3, WORD);
        self.targets.breakpoints.jumps = Some(jumps);
        let this = &mut self.lowerer;
        let (id, task, frame) = (
            this.intrinsic(Intrinsic::ProcessId),
            this.intrinsic(Intrinsic::Task),
            this.intrinsic(Intrinsic::CallFrame),
        );
        let has_id = this.test(id, Comparison::NotEqual, 0);
        let process = this.choose(has_id, id, task);
        let number = this.apply(cookie, Arithmetic::And, breakpoint::NUMBER as i64);

        // Go moves a stack when it grows, and a goroutine between threads.
        let ((done, [place, call]), is_go) =
            (this.new_join(), this.apply(cookie, Arithmetic::And, GO as i64));
        this.leave_if(is_false(is_go), done, &[frame, number]);
        let goroutine = this.intrinsic(Intrinsic::Register(this.abi().registers.goroutine));
        let top = this.add(goroutine, GO_STACK_TOP);
        let top = this.peek(top, WORD.into(), false);
        // Its lowest bits are zeros, so they can lie under the number's field.
        let raised =
            this.apply(goroutine, Arithmetic::ShiftLeft, call_record::GOROUTINE_SHIFT - WORD.ilog2());
        let moved = [this.subtract(frame, top), this.apply(raised, Arithmetic::Or, number)];
        this.enter(done, &moved);
        Call { cookie, key: this.words_in_slot(&[process, place, call]), frame: place, jumps }
    }

    /// `args[N]`, by the convention of the function that was hit.
    pub(super) fn user_argument(&mut self, position: u8) -> Operand {
        let this = &mut self.lowerer;
        let ((done, [word]), cookie) = (this.new_join(), self.user_cookie.expect("the hit has begun"));
        if let Some(&register) = this.abi().registers.go_arguments.get(usize::from(position)) {
            let in_c = this.proceed_if_any(cookie, GO);
            let word = this.intrinsic(Intrinsic::Register(register));
            this.jump(done, &[word]);
            this.current = in_c;
        }
        let in_c = this.intrinsic(Intrinsic::Argument(position));
        this.enter(done, &[in_c]);
        word
    }

    /// A jump back to the first instruction, or on to a part or a copy of the function, starts no new call.
    fn skip_continuations(&mut self, cookie: Operand, idle: BlockId) {
        let decided = self.lowerer.new_join::<1>();
        let involved = self.lowerer.apply(cookie, Arithmetic::And, (ARRIVAL | JUMP) as i64);
        self.lowerer.leave_if(is_false(involved), decided.0, &[1.into()]);
        let call = self.call(cookie);
        let this = &mut self.lowerer;
        let has_arrived = this.take_jump(call);
        let starts = this.bits(cookie, START.ilog2(), 1);
        let is_new = this.test(starts, Comparison::GreaterUnsigned, has_arrived);
        let stays = this.new_block();
        this.leave_unless_jumping(cookie, stays);
        this.move_to_return_address(call);
        this.record_jump(call);
        this.enter(stays, &[]);
        this.enter(decided.0, &[is_new]);
        this.leave_if(is_false(decided.1[0]), idle, &[]);
    }

    /// Keeps the entry record, and goes on only where the call returns.
    fn follow_to_return(&mut self, cookie: Operand, idle: BlockId) -> Record {
        let roots = self.schedule.steps.iter().map(|step| step.root());
        let context_values: BTreeSet<ContextValue> =
            roots.flat_map(|root| context_values_used(self.lowerer.context, root)).copied().collect();
        self.targets.breakpoints.needs_start = context_values.iter().any(needs_start);
        let arguments: Vec<ContextValue> =
            context_values.into_iter().filter(ContextValue::is_argument).collect();
        let size = call_record::ARGUMENTS + arguments.len() as u32 * WORD;
        let calls = self.user_state(Hidden::Calls, 3, size);
        self.targets.breakpoints.calls = Some(calls);
        let call = self.call(cookie);
        let record = Place::from(self.lowerer.temporary(size + WORD));

        let this = &mut self.lowerer;
        let (begun, stale) = (this.new_block(), this.new_block());
        let begins = this.apply(cookie, Arithmetic::And, (ARRIVAL | START) as i64);
        this.leave_if(is_false(begins), begun, &[]);
        let has_arrived = this.take_jump(call);
        this.leave_if(is_true(has_arrived), begun, &[]);
        let starts = this.apply(cookie, Arithmetic::And, START as i64);
        this.leave_if(is_false(starts), stale, &[]);
        for (at, context_value) in (0..).zip(&arguments) {
            let word = self.context_word(*context_value);
            self.lowerer.store(record.plus(call_record::ARGUMENTS + at * WORD), word);
        }
        let this = &mut self.lowerer;
        let now = this.intrinsic(Intrinsic::Now);
        this.store(record.plus(call_record::TIME), now);
        this.store(record.plus(call_record::COOKIE), cookie);
        this.write_to(calls, call.key, record, size);
        this.jump(begun, &[]);
        // An exception or a `longjmp` has left that call, and this one is of another function.
        this.current = stale;
        this.remove_from(calls, call.key);
        this.enter(begun, &[]);

        let returning = this.proceed_if_any(cookie, JUMP);
        this.leave_unless_jumping(cookie, idle);
        let (is_recorded, needs_proof) =
            (this.read_from(calls, call.key, record, 0), this.bits(cookie, SHARED.ilog2(), 1));
        this.leave_if((is_recorded, Comparison::LessUnsigned, needs_proof), idle, &[]);
        let (depth, onward) = (this.move_to_return_address(call), this.new_block());
        this.leave_if(is_false(depth), onward, &[]);
        // A part of the function is called: its return is not the function's, whatever an old record says.
        this.remove_from(calls, call.key);
        this.enter(onward, &[]);
        let (is_waiting, fresh) = (this.read_from(call.jumps, call.key, record, 0), this.new_block());
        this.leave_if(is_false(is_waiting), fresh, &[]);
        this.count_missed(breakpoint::STRAYED);
        this.enter(fresh, &[]);
        this.record_jump(call);
        this.jump(idle, &[]);

        this.current = returning;
        let returns = this.apply(cookie, Arithmetic::And, RETURN as i64);
        this.leave_if(is_false(returns), idle, &[]);
        this.move_to_return_address(call);
        let (is_recorded, proven) = (this.read_from(calls, call.key, record, size), this.new_block());
        let unrecorded = this.proceed_if(is_true(is_recorded));
        this.remove_from(calls, call.key);
        this.jump(proven, &[]);
        this.current = unrecorded;
        let shared = this.apply(cookie, Arithmetic::And, SHARED as i64);
        this.leave_if(is_true(shared), idle, &[]);
        this.enter(proven, &[]);
        (record, arguments)
    }

    /// A call that began before the trace is skipped. Any other without a record is a loss.
    fn require_start(&mut self, started: Operand, unseen: BlockId) {
        let cookies = self.user_state(Hidden::Cookies, 1, WORD);
        let this = &mut self.lowerer;
        let seen = this.proceed_if(is_false(started));
        let task = this.intrinsic(Intrinsic::Task);
        let leader = this.kernel_word(task, "task_struct", "group_leader", MemberKind::Pointer);
        let (born, trace) = (
            this.kernel_word(leader, "task_struct", "start_time", MemberKind::Integer),
            this.intrinsic(Intrinsic::Started),
        );
        let (forked, key) = (this.new_block(), this.words_in_slot(&[(breakpoint::EVICTED as i64).into()]));
        let has_evicted = this.read_from(cookies, key, key, 0);
        this.leave_if(is_false(has_evicted), forked, &[]);
        this.count_missed(NO_ROOM);
        this.jump(unseen, &[]);
        this.current = forked;
        this.leave_if((born, Comparison::LessUnsigned, trace), unseen, &[]);
        this.count_missed(FORKED);
        this.jump(unseen, &[]);
        this.current = seen;
    }
}

fn needs_start(context_value: &ContextValue) -> bool {
    context_value.is_argument() || *context_value == ContextValue::Duration
}

impl Lowerer<'_, '_> {
    /// Goes on if the cookie has any of these bits, and gives the block for when it has none.
    fn proceed_if_any(&mut self, cookie: Operand, bits: u64) -> BlockId {
        let present = self.apply(cookie, Arithmetic::And, bits as i64);
        self.proceed_if(is_true(present))
    }

    fn count_missed(&mut self, message: &str) {
        self.count_loss(LossKind::Missed, message);
    }

    fn read_from(&mut self, state: StateId, key: Place, to: Place, size: u32) -> Operand {
        let operation = CollectionOperation::Read { at: Offset::default(), to, size };
        self.compute(Operation::Collection { state, key: Some(key), operation })
    }

    fn write_to(&mut self, state: StateId, key: Place, from: Place, size: u32) {
        let loss = self.loss_site(LossKind::Missed, NO_ROOM);
        let operation = CollectionOperation::Write { at: Offset::default(), from, size, loss };
        self.perform(Operation::Collection { state, key: Some(key), operation });
    }

    fn remove_from(&mut self, state: StateId, key: Place) -> Operand {
        self.compute(Operation::Collection { state, key: Some(key), operation: CollectionOperation::Remove })
    }

    fn record_jump(&mut self, call: Call) {
        let now = self.intrinsic(Intrinsic::Now);
        let from = self.words_in_slot(&[now]);
        self.write_to(call.jumps, call.key, from, WORD);
    }

    /// Gives whether a jump of this call has just arrived.
    fn take_jump(&mut self, call: Call) -> Operand {
        let (done, [has_arrived]) = self.new_join();
        let is_target = self.apply(call.cookie, Arithmetic::And, ARRIVAL as i64);
        self.leave_if(is_false(is_target), done, &[0.into()]);
        let removed = self.remove_from(call.jumps, call.key);
        self.enter(done, &[removed]);
        has_arrived
    }

    /// Applies [`breakpoint::DEPTH_SHIFT`] to the key, and gives those bits.
    fn move_to_return_address(&mut self, call: Call) -> Operand {
        let depth = self.bits(call.cookie, breakpoint::DEPTH_SHIFT, 2);
        let distance = self.apply(depth, Arithmetic::Multiply, self.abi().return_address_size.min(4));
        let moved = self.subtract(call.frame, distance);
        self.store(call.key.plus(WORD), moved);
        depth
    }

    /// The breakpoint comes before its instruction, so the flags tell whether that will jump.
    fn leave_unless_jumping(&mut self, cookie: Operand, elsewhere: BlockId) {
        let (jumps, taken) = (self.apply(cookie, Arithmetic::And, JUMP as i64), self.new_block());
        self.leave_if(is_false(jumps), elsewhere, &[]);
        let condition = self.bits(cookie, breakpoint::CONDITION_SHIFT, 5);
        self.leave_if(is_false(condition), taken, &[]);
        let Branches { sign_bit, overflow_bit, spare_bit, inverted, conditions } = self.abi().branches;
        let (code, flags) =
            (self.subtract(condition, 1), self.intrinsic(Intrinsic::Register(self.abi().registers.flags)));
        let [sign, overflow] = [sign_bit, overflow_bit].map(|flag| self.bits(flags, flag, 1));
        let is_less = self.apply(sign, Arithmetic::Xor, overflow);
        let spare = self.apply(is_less, Arithmetic::ShiftLeft, spare_bit);
        let flags = self.apply(flags, Arithmetic::Xor, inverted as i64);
        let flags = self.apply(flags, Arithmetic::Or, spare);
        let table = conditions.iter().flat_map(|mask| mask.to_le_bytes()).collect();
        let table = self.context.constant(table, self.location);
        let pair = self.bits(code, 1, 3);
        let distance = self.apply(pair, Arithmetic::Multiply, WORD);
        let place = self.advance(table, distance, (conditions.len() as u32 - 1) * WORD);
        let mask = self.load(place);
        let set = self.apply(flags, Arithmetic::And, mask);
        let (holds, is_negated) = (self.test(set, Comparison::NotEqual, 0), self.bits(code, 0, 1));
        self.leave_if((holds, Comparison::Equal, is_negated), elsewhere, &[]);
        self.enter(taken, &[]);
    }
}
