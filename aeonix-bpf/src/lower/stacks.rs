//! Stacks and symbols: taking them, and taking them apart.

use std::mem::offset_of;

use aeonix_format::memory::TRACER_BOUNDS;
use aeonix_format::unwind::Walk;
use aeonix_format::{LossKind, MOST_FRAMES, MemberKind, Origin, TextKind, WORD, frame, process_mark};

use super::builder::{Lowerer, is_false, is_true};
use super::shape::Room;
use super::value::Text;
use crate::ir::{Arithmetic, Bounded, Comparison, Intrinsic, Operand, Operation, Place};

const LONGEST: u32 = MOST_FRAMES * WORD;
const WORD_SHIFT: u32 = WORD.ilog2();

const STOPS_SHORT: &str = "a user stack ends in [incomplete], since its walk could not go on";
const NOT_YET_KNOWN: &str = "a user stack's length was read before the table of one of its files was built";

/// The frames of a stack that count.
#[derive(Clone, Copy)]
struct Frames {
    first: Place,
    /// The position of the first that is not the tracer's own.
    start: Operand,
    /// How many follow from there, without a [`frame::DEFERRED`].
    count: Operand,
    /// That word, or 0.
    deferred: Operand,
}

fn mark_size(kind: TextKind) -> u32 {
    if kind.is_in_user_space() { process_mark::SIZE } else { 0 }
}

impl Lowerer<'_, '_> {
    /// A stack, or with an address, a symbol.
    pub fn code_addresses(&mut self, kind: TextKind, address: Option<Operand>) -> Text {
        let room =
            Room::new(mark_size(kind) + if address.is_some() { WORD } else { LONGEST }, Origin::Traced);
        let size = if kind == TextKind::UserStack { Walk::SIZE } else { room.capacity + WORD };
        let place = Place::from(self.temporary(WORD + size));
        if kind.is_in_user_space() {
            let (process, program) = (self.intrinsic(Intrinsic::ProcessId), self.program_inode());
            self.store(place.plus(WORD + process_mark::PROCESS), process);
            self.store(place.plus(WORD + process_mark::PROGRAM), program);
        }
        let filled = match address {
            Some(address) => {
                self.store(place.plus(WORD + mark_size(kind)), address);
                WORD.into()
            }
            None if kind == TextKind::UserStack => self.walk_user_stack(place.plus(WORD)),
            None => self.walk_kernel_stack(place.plus(WORD)),
        };
        let length = self.add(filled, mark_size(kind));
        self.store(place, length);
        Text::Stored(place, room)
    }

    fn walk_kernel_stack(&mut self, to: Place) -> Operand {
        let (walked, (done, [filled])) = (self.compute(Operation::KernelStack { to }), self.new_join());
        self.leave_if((walked, Comparison::LessUnsigned, LONGEST.into()), done, &[walked]);
        let failed = self.proceed_if((walked, Comparison::Equal, LONGEST.into()));
        self.count_too_deep();
        self.jump(done, &[LONGEST.into()]);
        self.current = failed;
        self.count_loss(LossKind::Unreadable, "the kernel could not walk the stack");
        self.enter(done, &[0.into()]);
        filled
    }

    fn walk_user_stack(&mut self, walk: Place) -> Operand {
        let skipped = self.intrinsic(Intrinsic::IsAtReturn);
        self.store(walk.plus(offset_of!(Walk, skipped) as u32), skipped);
        let (filled, done) = (self.compute(Operation::UserStack { walk }), self.new_block());
        // Without frames this is a word of the mark.
        let last = self.advance(walk.plus(process_mark::SIZE - WORD), filled, LONGEST);
        let last = self.load(last);
        self.leave_if((last, Comparison::NotEqual, (frame::INCOMPLETE as i64).into()), done, &[]);
        let short = self.proceed_if((filled, Comparison::Equal, LONGEST.into()));
        self.count_too_deep();
        self.jump(done, &[]);
        self.current = short;
        self.count_loss(LossKind::Truncated, STOPS_SHORT);
        self.enter(done, &[]);
        filled
    }

    fn count_too_deep(&mut self) {
        self.count_loss(LossKind::Truncated, &format!("a stack has {MOST_FRAMES} frames or more"));
    }

    /// Of the current task's executable, or 0 for a kernel thread.
    fn program_inode(&mut self) -> Operand {
        let steps = [
            ("task_struct", "mm", MemberKind::Pointer),
            ("mm_struct", "exe_file", MemberKind::Pointer),
            ("file", "f_inode", MemberKind::Pointer),
            ("inode", "i_ino", MemberKind::Integer),
        ];
        let task = self.intrinsic(Intrinsic::Task);
        steps
            .into_iter()
            .fold(task, |base, (structure, name, kind)| self.kernel_word(base, structure, name, kind))
    }

    pub fn stack_length(&mut self, stack: &Text, kind: TextKind) -> Operand {
        let (Frames { count, deferred, .. }, done) = (self.frames(stack, kind), self.new_block());
        self.leave_if(is_false(deferred), done, &[]);
        self.count_loss(LossKind::Truncated, NOT_YET_KNOWN);
        self.enter(done, &[]);
        count
    }

    /// A symbol is a slice of one frame.
    pub fn stack_frame(&mut self, stack: &Text, kind: TextKind, index: Operand) -> Option<Text> {
        let frames = self.frames(stack, kind);
        let is_deferred = self.test(frames.deferred, Comparison::NotEqual, 0);
        let limit = self.choose(is_deferred, MOST_FRAMES, frames.count);
        let message = "index {0} is out of range for a stack of {1} frames";
        self.require((index, Comparison::LessUnsigned, limit), message, &[index, frames.count])?;
        let end = self.add(index, 1);
        Some(self.copy_frames((stack, kind), frames, [index, end], 1))
    }

    /// A stack's depth is not up to the program, so bounds past its end are no fault.
    pub fn stack_slice(
        &mut self,
        stack: &Text,
        kind: TextKind,
        start: Operand,
        end: Option<Operand>,
    ) -> Option<Text> {
        let end = end.unwrap_or(MOST_FRAMES.into());
        for bound in [start, end] {
            let message = "a slice of a stack cannot start or end at {0}";
            self.require((bound, Comparison::GreaterOrEqualSigned, 0.into()), message, &[bound])?;
        }
        let most = end.constant().unwrap_or(i64::MAX).saturating_sub(start.constant().unwrap_or(0));
        let frames = self.frames(stack, kind);
        Some(self.copy_frames((stack, kind), frames, [start, end], most.clamp(0, MOST_FRAMES.into()) as u32))
    }

    /// The bounds are not negative, and at most `most` apart.
    fn copy_frames(
        &mut self,
        (stack, kind): (&Text, TextKind),
        frames: Frames,
        bounds: [Operand; 2],
        most: u32,
    ) -> Text {
        let mark = mark_size(kind);
        let room = Room::new(mark + most * WORD, Origin::Traced);
        let (place, [start, end]) =
            (self.new_text(room), bounds.map(|bound| self.least(bound, MOST_FRAMES.into())));
        let (start, data) = (self.least(start, end), self.text_data(stack));
        self.copy_bytes(place.plus(WORD), data, mark.min(stack.longest()).into());
        let [first, past] = [start, end].map(|bound| self.least(bound, frames.count));
        let (position, count) = (self.add(frames.start, first), self.subtract(past, first));
        let [distance, size] =
            [position, count].map(|words| self.apply(words, Arithmetic::ShiftLeft, WORD_SHIFT));
        let (longest, to) = (stack.longest().saturating_sub(mark), place.plus(WORD + mark));
        let from = self.advance(frames.first, distance, longest);
        self.copy_bytes(to, from, Bounded { operand: size, maximum: longest.min(most * WORD) });

        let (done, [filled]) = self.new_join();
        if most > 0 && kind.is_in_kernel() {
            // It is the first no longer, so its place does not show that it is a return address.
            self.leave_if(is_false(position), done, &[size]);
            self.leave_if(is_false(size), done, &[size]);
            let word = self.load(to);
            let marked = self.apply(word, Arithmetic::Xor, frame::RETURN_ADDRESS as i64);
            self.store(to, marked);
            self.enter(done, &[size]);
        } else if most > 0 {
            self.leave_if(is_false(frames.deferred), done, &[size]);
            let beyond = [self.subtract(start, first), self.subtract(end, past)];
            self.leave_if((beyond[0], Comparison::Equal, beyond[1]), done, &[size]);
            let (word, last) =
                (self.narrow_deferred(frames.deferred, beyond), self.advance(to, size, (most - 1) * WORD));
            self.store(last, word);
            let longer = self.add(size, WORD);
            self.enter(done, &[longer]);
        } else {
            self.enter(done, &[size]);
        }
        // A stack that was never set has no mark either.
        let (whole, length) = (self.text_length(stack), self.add(filled, mark));
        let length = self.least(length, whole);
        self.store(place, length);
        Text::Stored(place, room)
    }

    /// The word for a slice of the frames that the loader will add.
    fn narrow_deferred(&mut self, word: Operand, bounds: [Operand; 2]) -> Operand {
        let [start, end] = frame::RANGE_SHIFTS.map(|shift| self.bits(word, shift, 8));
        let rest =
            self.apply(word, Arithmetic::And, frame::deferred((1 << frame::SERIAL_BITS) - 1, 0..0) as i64);
        bounds.into_iter().zip(frame::RANGE_SHIFTS).fold(rest, |word, (bound, shift)| {
            let moved = self.add(start, bound);
            let kept = self.least(moved, end);
            let raised = self.apply(kept, Arithmetic::ShiftLeft, shift);
            self.apply(word, Arithmetic::Or, raised)
        })
    }

    fn frames(&mut self, stack: &Text, kind: TextKind) -> Frames {
        let (mark, length, data) = (mark_size(kind), self.text_length(stack), self.text_data(stack));
        if stack.longest() <= mark {
            return Frames { first: data, start: 0.into(), count: 0.into(), deferred: 0.into() };
        }
        let (first, marked) = (data.plus(mark), self.least(length, mark.into()));
        let size = self.subtract(length, marked);
        let all = self.apply(size, Arithmetic::ShiftRightUnsigned, WORD_SHIFT);
        if kind.is_in_kernel() {
            let start = self.tracer_frames(first, all, stack.longest());
            return Frames { first, start, count: self.subtract(all, start), deferred: 0.into() };
        }
        let last = self.advance(data.plus(mark - WORD), size, stack.longest() - mark);
        let last = self.load(last);
        let (tag, has_frames) =
            (self.bits(last, frame::DEFERRED.ilog2(), 1), self.test(all, Comparison::NotEqual, 0));
        let is_deferred = self.apply(tag, Arithmetic::And, has_frames);
        let (count, deferred) = (self.subtract(all, is_deferred), self.choose(is_deferred, last, 0));
        Frames { first, start: 0.into(), count, deferred }
    }

    /// How many of a kernel stack's first frames are the tracer's own, and so are not printed.
    fn tracer_frames(&mut self, first: Place, all: Operand, longest: u32) -> Operand {
        let table = self.context.tracer_code(self.location);
        let ((header, [position]), done) = (self.new_join(), self.new_block());
        self.enter(header, &[0.into()]);
        self.leave_if((position, Comparison::GreaterOrEqualUnsigned, all), done, &[]);
        let distance = self.apply(position, Arithmetic::ShiftLeft, WORD_SHIFT);
        let place = self.advance(first, distance, longest - WORD);
        let (address, is_later) = (self.load(place), self.test(position, Comparison::NotEqual, 0));
        let site = self.subtract(address, is_later);
        // Counts the bounds that are not above the address. After an odd number it is inside a run.
        let mut passed = Operand::from(0);
        for step in (0..TRACER_BOUNDS.ilog2()).rev().map(|power| WORD << power) {
            let bound = self.advance(table.plus(step - WORD), passed, TRACER_BOUNDS * WORD - 2 * step);
            let bound = self.load(bound);
            let is_passed = self.test(bound, Comparison::LessOrEqualUnsigned, site);
            let more = self.apply(is_passed, Arithmetic::Multiply, step);
            passed = self.add(passed, more);
        }
        let is_tracer = self.apply(passed, Arithmetic::And, WORD);
        let next = self.add(position, 1);
        self.leave_if(is_true(is_tracer), header, &[next]);
        self.enter(done, &[]);
        position
    }
}
