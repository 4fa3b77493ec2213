//! The routines that walk a user stack by the tables of [`aeonix_format::unwind`].
//!
//! Each takes the memory of a [`Walk`]. Only the first calls others, since the kernel allows no deeper calls.

use std::mem::offset_of;

use aeonix_format::arch::{Abi, Registers};
use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R7, R8, R9, R10, Register, Size};
use aeonix_format::memory::settings;
use aeonix_format::unwind::{
    self, COPIED, COPIED_PIECE, Cursor, FANOUT, MOST_LEVELS, MOST_RULES, Pool, Row, Rule, StackCopy, Walk,
    slot,
};
use aeonix_format::{MOST_FRAMES, WORD, frame};

use super::RuntimeRoutine;
use super::kernel_memory::task_field;
use super::walk::{ADDRESS_BITS, FRAME, RETURN_BIT, SLOTS, WALK, at};
use crate::bpf::codegen::builder::Builder;
use crate::bpf::codegen::placement::reserved::SCRATCH;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::{FieldShape, KernelField, MapId, RoutineId, RoutineKind, Section};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum UnwindRoutine {
    /// Gives the bytes of the frames.
    Walk,
    /// Makes the first of [`Walk::mappings`] the frame's. Gives 0 if that is no code.
    FindMapping,
    /// Gives 0 if a guess has led to something that is no return address.
    FollowsCall,
    /// Gives the number of the frame's rule, or -1 if its table is not there.
    FindRule,
    /// Also takes that number. Records the frame and goes to its caller, or gives 1 if the walk ends.
    Step,
    /// Gives the word that ends a walk for which a table is lacking.
    CopyStack,
}

/// In the order of [`unwind::maps`].
#[derive(Clone, Copy)]
pub struct UnwindMaps {
    pub files: MapId,
    nodes: MapId,
    rules: MapId,
    cache: MapId,
    copies: MapId,
}

impl Builder {
    pub fn unwind_routine(&mut self, code: &mut Assembler, routine: UnwindRoutine) {
        let (maps, abi, absent) = (self.add_unwind_maps(), self.abi, code.label());
        code.branch(R1, Condition::Equal, 0, absent);
        code.copy(WALK, R1);
        match routine {
            UnwindRoutine::Walk => self.walk(code, maps),
            UnwindRoutine::FindMapping => code.find_mapping(maps),
            UnwindRoutine::FollowsCall => follows_call(code, abi),
            UnwindRoutine::FindRule => find_rule(code, abi, maps),
            UnwindRoutine::Step => step(code, abi, maps),
            UnwindRoutine::CopyStack => copy_stack(code, abi, maps),
        }
        code.bind(absent);
        code.exit_with(0);
    }

    /// Writes [`unwind::FILE_KEY_PROGRAM`].
    pub fn file_key_program(&mut self, code: &mut Assembler, maps: UnwindMaps) {
        let absent = code.label();
        code.load(R7, R1, 0);
        code.element(maps.copies, 0, absent);
        code.point(WALK, R0, at!(Pool, walk).into());
        code.begin_walk();
        code.store(WALK, FRAME, R7);
        self.call_unwinder(code, UnwindRoutine::FindMapping);
        code.bind(absent);
        code.exit_with(0);
    }

    fn add_unwind_maps(&mut self) -> UnwindMaps {
        *self.unwind_maps.get_or_insert_with(|| {
            let [files, nodes, rules, cache, copies] = unwind::maps().map(|map| {
                self.image.maps.push(map);
                MapId::new(self.image.maps.len() - 1)
            });
            UnwindMaps { files, nodes, rules, cache, copies }
        })
    }

    fn call_unwinder(&mut self, code: &mut Assembler, routine: UnwindRoutine) {
        code.copy(R1, WALK);
        let routine = self.runtime_routine(RuntimeRoutine::Unwind(routine), code.location);
        code.call(routine);
    }

    fn walk(&mut self, code: &mut Assembler, maps: UnwindMaps) {
        let (registers, marker) = (&self.abi.registers, R7);
        let [empty, wide, walked, incomplete, marked, has_room, whole] = [(); 7].map(|()| code.label());
        code.helper(Helper::GetCurrentTaskBtf);
        code.copy(R7, R0);
        code.forget_pointer(R0);
        code.read_field(R0, R0, task_field("mm"));
        code.branch(R0, Condition::Equal, 0, empty);
        // Until `execve` has loaded the new program, the registers belong to one that is gone.
        code.read_field(
            R0,
            R0,
            KernelField { structure: "mm_struct", name: "end_code", shape: FieldShape::Integer64 },
        );
        code.branch(R0, Condition::Equal, 0, empty);
        code.copy(R1, R7);
        code.saved_registers();
        code.point(R3, R0, registers.walked.start.into());
        code.point(R1, WALK, SLOTS.into());
        code.copy(R2, registers.walked.len() as i32);
        code.helper(Helper::ProbeReadKernel);

        code.begin_walk();
        code.load(R1, WALK, slot_for(registers, registers.mode));
        code.alu(R1, Alu::And, self.abi.compat_mode.0);
        code.branch(R1, Condition::NotEqual, self.abi.compat_mode.1, wide);
        code.constant(R1, u32::MAX.into());
        code.store(WALK, at!(Walk, cursor.mask), R1);
        code.bind(wide);
        // A thread that the kernel has made for a process has no registers of its own.
        code.load(R1, WALK, slot_for(registers, registers.instruction_pointer));
        code.branch(R1, Condition::Equal, 0, empty);
        code.store(WALK, FRAME, R1);
        code.alu(R1, Alu::ShiftRight, ADDRESS_BITS);
        code.branch(R1, Condition::NotEqual, 0, walked);
        code.store(R10, SCRATCH, WALK);
        code.point(R3, R10, SCRATCH.into());
        // One trip may leave its frame out, and one finds that there are too many.
        let callback = self.frame_callback(code, maps.cache);
        code.repeat(MOST_FRAMES as i32 + 2, callback);

        code.bind(walked);
        code.load(R1, WALK, at!(Walk, flags));
        code.branch(R1, Condition::Equal, i32::from(Rule::IS_OUTERMOST), whole);
        code.branch(R1, Condition::NotEqual, Walk::LACKS_TABLE, incomplete);
        self.call_unwinder(code, UnwindRoutine::CopyStack);
        code.copy(marker, R0);
        code.jump(marked);
        code.bind(incomplete);
        code.constant(marker, frame::INCOMPLETE as i64);
        code.bind(marked);
        code.load(R0, WALK, at!(Walk, filled));
        code.branch(R0, Condition::BelowOrEqual, LAST_FRAME, has_room);
        code.copy(R0, LAST_FRAME);
        code.constant(marker, frame::INCOMPLETE as i64);
        code.bind(has_room);
        code.alu(WALK, Alu::Add, R0);
        code.store(WALK, at!(Walk, frames), marker);
        code.alu(R0, Alu::Add, WORD as i32);
        code.exit();
        code.bind(whole);
        code.load(R0, WALK, at!(Walk, filled));
        code.exit();
        code.bind(empty);
        code.exit_with(0);
    }

    /// One trip of the walk, given a pointer to the address of its memory.
    fn frame_callback(&mut self, caller: &Assembler, cache: MapId) -> RoutineId {
        let mut code = Assembler::new(caller.location);
        let (site, entry, tag) = (R7, R8, R9);
        let [mapped, certain, uncached, absent, has_rule, ends] = [(); 6].map(|()| code.label());
        code.load(WALK, R2, 0);
        code.site(site, R1);
        code.branch_if_in_latest(site, mapped);
        self.call_unwinder(&mut code, UnwindRoutine::FindMapping);
        code.branch(R0, Condition::Equal, 0, ends);
        code.bind(mapped);
        code.load(R1, WALK, at!(Walk, flags));
        code.branch_unless_any(R1, Rule::IS_GUESS, certain);
        self.call_unwinder(&mut code, UnwindRoutine::FollowsCall);
        code.branch(R0, Condition::Equal, 0, ends);
        code.bind(certain);

        code.find_cached(cache, [site, entry, tag], uncached);
        code.load(R0, entry, 0);
        code.alu(R0, Alu::Xor, tag);
        code.alu(R0, Alu::Subtract, 1);
        code.branch(R0, Condition::AboveOrEqual, MOST_RULES as i32, absent);
        code.jump(has_rule);
        code.bind(absent);
        self.call_unwinder(&mut code, UnwindRoutine::FindRule);
        // A guess also depends on the frame.
        code.branch(R0, Condition::AboveOrEqual, MOST_RULES as i32, has_rule);
        code.point(R1, R0, -(Rule::FRAME_POINTER as i32));
        code.branch(R1, Condition::Below, 2 * Rule::COMPAT as i32, has_rule);
        code.alu(tag, Alu::Add, R0);
        code.alu(tag, Alu::Add, 1);
        code.store(entry, 0, tag);
        code.jump(has_rule);
        code.bind(uncached);
        self.call_unwinder(&mut code, UnwindRoutine::FindRule);

        code.bind(has_rule);
        code.copy(R2, R0);
        self.call_unwinder(&mut code, UnwindRoutine::Step);
        code.branch(R0, Condition::NotEqual, 0, ends);
        code.exit_with(0);
        code.bind(ends);
        code.exit_with(1);
        self.add_numbered("frame", RoutineKind::Static, code)
    }
}

const LAST_FRAME: i32 = ((MOST_FRAMES - 1) * WORD) as i32;

/// Where a walk has a register.
fn slot_for(registers: &Registers, register: i16) -> i16 {
    SLOTS + i16::from(registers.own_slot(register))
}

/// An interpreter may push a return address and jump, so anything counts in generated code.
fn follows_call(code: &mut Assembler, abi: &Abi) {
    let follows = code.label();
    code.load(R1, WALK, at!(Walk, mappings) + at!(unwind::Mapping, root));
    code.branch(R1, Condition::Equal, Rule::FRAME_POINTER as i32, follows);
    code.site(R3, R1);
    code.alu(R3, Alu::Add, 1 - WORD as i32);
    code.read_code();
    code.branch_if_matching(abi.code.calls, follows);
    code.exit_with(0);
    code.bind(follows);
    code.exit_with(1);
}

fn find_rule(code: &mut Assembler, abi: &Abi, maps: UnwindMaps) {
    let (past, target) = (R7, R8);
    let [found, lacking, frameless, half_framed, done] = [(); 5].map(|()| code.label());
    code.site(past, R1);
    code.load(R1, WALK, at!(Walk, mappings) + at!(unwind::Mapping, bias));
    code.alu(past, Alu::Add, R1);
    code.alu(past, Alu::Add, 1);
    code.load(target, WALK, at!(Walk, mappings) + at!(unwind::Mapping, root));
    for _ in 0..MOST_LEVELS {
        code.copy(R1, target);
        code.alu(R1, Alu::Subtract, Row::NODE as i32);
        code.branch(R1, Condition::AboveOrEqual, Row::NODE as i32, found);
        code.element(maps.nodes, R1, lacking);
        // A binary search that multiplies where it would branch, so that the verifier sees one path.
        let mut rows = FANOUT;
        while rows > 1 {
            let distance = (rows / 2 * size_of::<Row>()) as i16;
            code.load_sized(Size::Bits32, R1, R0, distance + at!(Row, offset));
            code.alu(R1, Alu::Subtract, past);
            code.alu(R1, Alu::ShiftRight, 63);
            code.alu(R1, Alu::Multiply, i32::from(distance));
            code.alu(R0, Alu::Add, R1);
            rows -= rows / 2;
        }
        code.load_sized(Size::Bits32, target, R0, at!(Row, target));
    }
    code.bind(found);
    code.branch(target, Condition::NotEqual, Rule::FRAME_POINTER as i32, done);
    code.is_compat_walk(R1);
    code.alu(R1, Alu::Multiply, Rule::COMPAT as i32);
    code.alu(target, Alu::Add, R1);
    // Only a frame that was interrupted can be in a prologue or an epilogue.
    code.load(R3, WALK, FRAME);
    code.copy(R1, R3);
    code.alu(R1, Alu::ShiftRight, RETURN_BIT);
    code.branch(R1, Condition::NotEqual, 0, done);
    code.load(R1, WALK, at!(Walk, skipped));
    code.load(R2, WALK, at!(Walk, cursor.depth));
    code.branch(R1, Condition::Above, R2, frameless);
    code.read_code();
    code.branch_if_matching(abi.code.frameless, frameless);
    code.branch_if_matching(abi.code.half_framed, half_framed);
    code.jump(done);
    for (label, rule) in [(frameless, Rule::RETURN_ON_TOP), (half_framed, Rule::FRAME_POINTER_ON_TOP)] {
        code.bind(label);
        code.point(R0, target, (rule - Rule::FRAME_POINTER) as i32);
        code.exit();
    }
    code.bind(done);
    code.copy(R0, target);
    code.exit();
    code.bind(lacking);
    code.exit_with(-1);
}

/// The loader's `walk::step` does the same on a copy of the stack.
fn step(code: &mut Assembler, abi: &Abi, maps: UnwindMaps) {
    let (registers, rule, flags, value) = (&abi.registers, R7, R8, R9);
    let [looked_up, recorded, innermost, has_base, has_cfa, rises, has_return, bottom, ends] =
        [(); 9].map(|()| code.label());
    code.find_element(maps.rules, R2);
    code.copy(rule, R0);
    code.copy(flags, Walk::LACKS_TABLE);
    code.branch(rule, Condition::Equal, 0, looked_up);
    code.load_sized(Size::Bits16, flags, rule, at!(Rule, flags));
    code.bind(looked_up);

    code.load(R1, WALK, at!(Walk, cursor.depth));
    code.load(R2, WALK, at!(Walk, skipped));
    code.branch(R1, Condition::Below, R2, recorded);
    code.load(R1, WALK, at!(Walk, filled));
    code.branch(R1, Condition::Above, LAST_FRAME, ends);
    code.point(R2, R1, WORD as i32);
    code.store(WALK, at!(Walk, filled), R2);
    // Nothing has called the code that a signal handler returns to.
    code.copy(R2, flags);
    code.alu(R2, Alu::And, i32::from(Rule::IS_SIGNAL));
    code.alu(R2, Alu::ShiftLeft, RETURN_BIT - Rule::IS_SIGNAL.ilog2() as i32);
    code.alu(R2, Alu::Xor, -1);
    code.load(R3, WALK, FRAME);
    code.alu(R3, Alu::And, R2);
    code.alu(R1, Alu::Add, WALK);
    code.store(R1, at!(Walk, frames), R3);
    code.bind(recorded);

    code.load(value, WALK, at!(Walk, flags));
    code.store(WALK, at!(Walk, flags), flags);
    code.branch(rule, Condition::Equal, 0, ends);
    code.branch_if_any(flags, Rule::STOPS | Rule::IS_OUTERMOST, ends);
    code.load(R1, WALK, at!(Walk, cursor.depth));
    code.branch(R1, Condition::Equal, 0, innermost);
    code.branch_if_any(flags, Rule::NEEDS_INNERMOST, ends);
    code.bind(innermost);
    if registers.link.is_some() {
        recover_stack_pointer(code, registers, [rule, value], ends);
    }

    code.slot_of(R1, rule, at!(Rule, cfa_base_saved));
    code.load(R3, R1, SLOTS);
    code.branch(R3, Condition::Equal, 0, has_base);
    code.store_constant(R1, SLOTS, 0, R2);
    code.read_stack(R2, ends);
    code.slot_of(R1, rule, at!(Rule, cfa_base));
    code.store(R1, SLOTS, R2);
    code.bind(has_base);

    code.sum_of(value, rule, [at!(Rule, cfa_base), at!(Rule, cfa_offset)]);
    code.branch_unless_any(flags, Rule::READS_CFA, has_cfa);
    code.copy(R3, value);
    code.read_stack(value, ends);
    code.load_sized(Size::Bits8, R1, rule, at!(Rule, cfa_addend));
    code.alu(value, Alu::Add, R1);
    code.bind(has_cfa);
    code.load(R1, WALK, slot_for(registers, registers.stack_pointer));
    code.branch(value, Condition::AboveOrEqual, R1, rises);
    code.branch_unless_any(flags, Rule::IS_SIGNAL, ends);
    code.bind(rises);
    code.store(WALK, SLOTS + i16::from(slot::CFA), value);

    for (position, saved) in (0..).zip(slot::SAVED) {
        code.sum_of(R3, rule, [at!(Rule, saved_bases) + position, at!(Rule, saved_offsets) + 4 * position]);
        code.store(WALK, SLOTS + i16::from(saved), R3);
    }
    code.sum_of(R3, rule, [at!(Rule, return_base), at!(Rule, return_offset)]);
    code.store(WALK, slot_for(registers, registers.stack_pointer), value);
    code.branch_if_any(flags, Rule::HOLDS_RETURN, has_return);
    if let Some(link) = registers.link {
        let saved = code.label();
        code.branch_unless_any(flags, Rule::IS_LINKED, saved);
        code.load(R1, WALK, FRAME);
        code.alu(R1, Alu::ShiftRight, RETURN_BIT);
        code.branch(R1, Condition::NotEqual, 0, ends);
        code.branch(R3, Condition::NotEqual, 0, saved);
        code.load(R3, WALK, slot_for(registers, link));
        code.jump(has_return);
        code.bind(saved);
    }
    code.read_stack(R3, ends);
    code.bind(has_return);
    if abi.signs_return_addresses {
        code.load_from_section(R1, Section::Constants, settings::CODE_ADDRESS_BITS);
        code.alu(R3, Alu::And, R1);
    }
    code.branch(R3, Condition::Equal, 0, bottom);
    code.copy(R1, R3);
    code.alu(R1, Alu::ShiftRight, ADDRESS_BITS);
    code.branch(R1, Condition::NotEqual, 0, ends);
    code.alu(flags, Alu::Xor, -1);
    code.alu(flags, Alu::And, i32::from(Rule::IS_SIGNAL));
    code.alu(flags, Alu::ShiftLeft, RETURN_BIT - Rule::IS_SIGNAL.ilog2() as i32);
    code.alu(R3, Alu::Or, flags);
    code.store(WALK, FRAME, R3);
    code.load(R1, WALK, at!(Walk, cursor.depth));
    code.alu(R1, Alu::Add, 1);
    code.store(WALK, at!(Walk, cursor.depth), R1);
    code.exit_with(0);

    code.bind(bottom);
    code.branch_if_any(flags, Rule::IS_GUESS, ends);
    code.store_constant(WALK, at!(Walk, flags), Rule::IS_OUTERMOST.into(), R1);
    code.bind(ends);
    code.exit_with(1);
}

/// A frame record may lie anywhere in its frame, so a guess gives no stack pointer. But the frame pointer is at the
/// caller's own record, and the caller's rule says how far above that its frame ends.
fn recover_stack_pointer(
    code: &mut Assembler,
    registers: &Registers,
    [rule, last_flags]: [Register; 2],
    ends: Label,
) {
    let (frame_pointer, is_known, done) = (last_flags, code.label(), code.label());
    code.branch_unless_any(last_flags, Rule::IS_GUESS, done);
    code.load_sized(Size::Bits8, R1, rule, at!(Rule, saved_bases));
    code.branch(R1, Condition::NotEqual, i32::from(slot::CFA), done);
    code.load_sized(Size::Bits8, R1, rule, at!(Rule, cfa_base));
    code.branch(R1, Condition::NotEqual, i32::from(registers.own_slot(registers.stack_pointer)), done);
    code.load(frame_pointer, WALK, slot_for(registers, registers.frame_bases[0]));
    code.load(R3, WALK, SLOTS + i16::from(slot::SAVED[0]));
    code.branch(R3, Condition::Equal, 0, is_known);
    code.read_stack(frame_pointer, ends);
    code.bind(is_known);
    for offset in [at!(Rule, saved_offsets), at!(Rule, cfa_offset)] {
        code.load_sized(Size::Bits32, R1, rule, offset);
        code.extend_sign(R1);
        code.alu(frame_pointer, Alu::Subtract, R1);
    }
    code.store(WALK, slot_for(registers, registers.stack_pointer), frame_pointer);
    code.bind(done);
}

fn copy_stack(code: &mut Assembler, abi: &Abi, maps: UnwindMaps) {
    let (copy, serial, start) = (R7, R8, R9);
    let (copied, full) = (code.label(), code.label());
    // The registers may have been saved below the part that is copied.
    for (saved, base) in slot::SAVED.into_iter().zip(abi.registers.frame_bases) {
        let next = code.label();
        code.load(R3, WALK, SLOTS + i16::from(saved));
        code.branch(R3, Condition::Equal, 0, next);
        code.read_stack(R1, next);
        code.store(WALK, slot_for(&abi.registers, base), R1);
        code.store_constant(WALK, SLOTS + i16::from(saved), 0, R1);
        code.bind(next);
    }
    code.element(maps.copies, 0, full);
    code.copy(serial, 1);
    code.atomic(R0, at!(Pool, serial), Atomic::FetchAdd, serial);
    code.load(R1, R0, at!(Pool, size));
    code.alu(R1, Alu::Subtract, 1);
    code.alu(R1, Alu::And, serial);
    code.alu(R1, Alu::Add, 1);
    code.element(maps.copies, R1, full);
    code.copy(copy, R0);
    // A successful exchange is a full barrier, so no store to the copy comes before the claim.
    code.copy(R0, StackCopy::FREE as i32);
    code.copy(R1, StackCopy::BUSY as i32);
    code.atomic(copy, at!(StackCopy, state), Atomic::CompareExchange, R1);
    code.branch(R0, Condition::NotEqual, StackCopy::FREE as i32, full);

    code.alu(serial, Alu::ShiftLeft, 64 - frame::SERIAL_BITS as i32);
    code.alu(serial, Alu::ShiftRight, 64 - frame::SERIAL_BITS as i32);
    code.store(copy, at!(StackCopy, serial), serial);
    let parts = [
        (offset_of!(StackCopy, mark), offset_of!(Walk, mark), size_of::<[u64; 2]>()),
        (offset_of!(StackCopy, cursor), offset_of!(Walk, cursor), size_of::<Cursor>()),
    ];
    for (to, from, size) in parts {
        code.point(R1, copy, to as i32);
        code.copy(R2, size as i32);
        code.point(R3, WALK, from as i32);
        code.helper(Helper::ProbeReadKernel);
    }
    code.load(start, WALK, slot_for(&abi.registers, abi.registers.stack_pointer));
    code.alu(start, Alu::Subtract, abi.red_zone);
    code.alu(start, Alu::And, -(COPIED_PIECE as i32));
    code.store(copy, at!(StackCopy, start), start);
    code.store_constant(copy, at!(StackCopy, pieces), 0, R1);
    for piece in 0..COPIED / COPIED_PIECE {
        let next = code.label();
        code.point(R1, copy, (offset_of!(StackCopy, words) + piece * COPIED_PIECE) as i32);
        code.copy(R2, COPIED_PIECE as i32);
        code.point(R3, start, (piece * COPIED_PIECE) as i32);
        code.helper(Helper::ProbeReadUser);
        // The first may lie wholly below the stack pointer, and never have been touched.
        code.branch(R0, Condition::NotEqual, 0, if piece == 0 { next } else { copied });
        code.load(R1, copy, at!(StackCopy, pieces));
        code.alu(R1, Alu::Or, 1 << piece);
        code.store(copy, at!(StackCopy, pieces), R1);
        code.bind(next);
    }
    code.bind(copied);
    // An exchange orders the stores before it, on any processor.
    code.copy(R1, StackCopy::READY as i32);
    code.atomic(copy, at!(StackCopy, state), Atomic::Exchange, R1);
    code.constant(R0, frame::deferred(0, 0..MOST_FRAMES) as i64);
    code.alu(R0, Alu::Or, serial);
    code.exit();
    code.bind(full);
    code.constant(R0, frame::INCOMPLETE as i64);
    code.exit();
}
