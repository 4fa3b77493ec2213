//! The steps on the memory of a [`Walk`] that the unwinder's routines share.

use aeonix_format::isa::{Alu, Condition, Helper, Instruction, R0, R1, R2, R3, R6, R10, Register, Size};
use aeonix_format::unwind::{self, CACHE_BITS, COPIED_PIECE, Row, WINDOW, Walk, slot};
use aeonix_format::{WORD, frame};

use crate::bpf::codegen::placement::reserved::SCRATCH;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::MapId;

/// The offset of a field, as a load takes it.
macro_rules! at {
    ($structure:ty, $($field:tt)+) => {
        std::mem::offset_of!($structure, $($field)+) as i16
    };
}
pub(super) use at;

/// Where each routine keeps its argument.
pub(super) const WALK: Register = R6;

pub(super) const SLOTS: i16 = at!(Walk, cursor.slots);
pub(super) const FRAME: i16 = at!(Walk, cursor.frame);
pub(super) const RETURN_BIT: i32 = frame::RETURN_ADDRESS.ilog2() as i32;
pub(super) const ADDRESS_BITS: i32 = frame::ADDRESS_BITS as i32;

/// Odd, so that multiplying by it loses nothing.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
/// A window starts at a multiple of this, since saved registers are read after the return address above them.
const WINDOW_STEP: i32 = 128;
/// Where its size is kept on the stack while it is read.
const WINDOW_SIZE: i16 = SCRATCH - WORD as i16;

impl Assembler {
    /// Resets all of a walk but its registers and its frame.
    pub(super) fn begin_walk(&mut self) {
        let slots = [slot::SAVED[0], slot::SAVED[1], slot::ZERO].map(|offset| SLOTS + i16::from(offset));
        let ends = [0, size_of::<unwind::Mapping>() as i16]
            .map(|mapping| at!(Walk, mappings) + mapping + at!(unwind::Mapping, end));
        self.copy(R1, 0);
        for offset in [
            &slots[..],
            &ends,
            &[at!(Walk, filled), at!(Walk, window_limit), at!(Walk, flags), at!(Walk, cursor.depth)],
        ]
        .concat()
        {
            self.store(WALK, offset, R1);
        }
        self.store_constant(WALK, at!(Walk, cursor.mask), -1, R1);
    }

    /// An address in the frame's own instruction. A call may be the last of its function.
    pub(super) fn site(&mut self, destination: Register, spare: Register) {
        self.load(destination, WALK, FRAME);
        self.copy(spare, destination);
        self.alu(spare, Alu::ShiftRight, RETURN_BIT);
        self.alu(destination, Alu::ShiftLeft, 64 - RETURN_BIT);
        self.alu(destination, Alu::ShiftRight, 64 - RETURN_BIT);
        self.alu(destination, Alu::Subtract, spare);
    }

    /// Gives 1 in a 32-bit process, else 0.
    pub(super) fn is_compat_walk(&mut self, destination: Register) {
        self.load(destination, WALK, at!(Walk, cursor.mask));
        self.alu(destination, Alu::ShiftRight, 63);
        self.alu(destination, Alu::Xor, 1);
    }

    pub(super) fn load_sized(&mut self, size: Size, destination: Register, base: Register, offset: i16) {
        self.push(Instruction::Load { size, destination, base, offset });
    }

    /// Both destroy r1.
    pub(super) fn branch_if_any(&mut self, flags: Register, bits: u16, label: Label) {
        self.copy(R1, flags);
        self.alu(R1, Alu::And, i32::from(bits));
        self.branch(R1, Condition::NotEqual, 0, label);
    }

    pub(super) fn branch_unless_any(&mut self, flags: Register, bits: u16, label: Label) {
        self.copy(R1, flags);
        self.alu(R1, Alu::And, i32::from(bits));
        self.branch(R1, Condition::Equal, 0, label);
    }

    /// Leaves in r0 the word at r3 in the process, or 0.
    pub(super) fn read_code(&mut self) {
        self.point(R1, R10, SCRATCH.into());
        self.copy(R2, WORD as i32);
        self.helper(Helper::ProbeReadUser);
        self.load(R0, R10, SCRATCH);
    }

    pub(super) fn branch_if_matching(&mut self, patterns: &[(u64, u64)], label: Label) {
        for &(mask, value) in patterns {
            self.constant(R1, mask as i64);
            self.alu(R1, Alu::And, R0);
            self.constant(R2, value as i64);
            self.branch(R1, Condition::Equal, R2, label);
        }
    }

    /// Leaves the address of the cache's word for a site in `entry`. If that word is the site's, it is `tag` plus 1 plus the rule's number.
    ///
    /// The word's index and the tag together are a one-to-one mix of the table's root and the offset, so a hit is exact. All of
    /// an entry is in that one word, so CPUs need no order among themselves.
    pub(super) fn find_cached(&mut self, cache: MapId, [site, entry, tag]: [Register; 3], uncached: Label) {
        self.load(tag, WALK, at!(Walk, mappings) + at!(unwind::Mapping, root));
        self.alu(tag, Alu::Subtract, Row::NODE as i32);
        self.branch(tag, Condition::AboveOrEqual, Row::NODE as i32, uncached);
        self.load(R1, WALK, at!(Walk, mappings) + at!(unwind::Mapping, bias));
        self.alu(R1, Alu::Add, site);
        self.branch(R1, Condition::Above, i32::MAX, uncached);
        self.alu(tag, Alu::ShiftLeft, 32);
        self.alu(tag, Alu::Add, R1);
        // That leaves the tag's low 16 bits free.
        self.alu(tag, Alu::ShiftLeft, 16 - CACHE_BITS as i32);
        self.constant(R1, MIXER as i64);
        self.alu(tag, Alu::Multiply, R1);
        self.copy(R1, tag);
        self.alu(R1, Alu::ShiftRight, 64 - CACHE_BITS as i32);
        self.alu(tag, Alu::ShiftLeft, CACHE_BITS as i32);
        self.element(cache, R1, uncached);
        self.copy(entry, R0);
    }

    /// Reads an address of the process's own size from r3. A read of a process costs much the same at any size, so
    /// it takes a window that also serves the next frames.
    pub(super) fn read_stack(&mut self, destination: Register, failed: Label) {
        let inside = self.label();
        self.load(R1, WALK, at!(Walk, window_start));
        self.copy(R0, R3);
        self.alu(R0, Alu::Subtract, R1);
        self.load(R1, WALK, at!(Walk, window_limit));
        self.branch(R0, Condition::Below, R1, inside);

        self.store(R10, SCRATCH, R3);
        self.alu(R3, Alu::And, -WINDOW_STEP);
        self.store(WALK, at!(Walk, window_start), R3);
        self.store_constant(WALK, at!(Walk, window_limit), 0, R1);
        // It stops at the end of its page, since the next may be absent.
        self.copy(R1, COPIED_PIECE as i32 - 1);
        self.alu(R1, Alu::And, R3);
        self.copy(R2, (COPIED_PIECE - WINDOW) as i32);
        self.alu(R2, Alu::Subtract, R1);
        self.copy(R1, R2);
        self.alu(R1, Alu::ShiftRight, 63);
        self.alu(R2, Alu::Multiply, R1);
        self.alu(R2, Alu::Add, WINDOW as i32);
        self.branch(R2, Condition::Above, WINDOW as i32, failed);
        self.store(R10, WINDOW_SIZE, R2);
        self.point(R1, WALK, at!(Walk, window).into());
        self.helper(Helper::ProbeReadUser);
        self.branch(R0, Condition::NotEqual, 0, failed);
        self.is_compat_walk(R1);
        self.alu(R1, Alu::ShiftLeft, 2);
        self.load(R2, R10, WINDOW_SIZE);
        self.alu(R1, Alu::Add, R2);
        self.alu(R1, Alu::Subtract, WORD as i32 - 1);
        self.store(WALK, at!(Walk, window_limit), R1);
        self.load(R0, R10, SCRATCH);
        self.alu(R0, Alu::And, WINDOW_STEP - 1);
        self.branch(R0, Condition::AboveOrEqual, R1, failed);

        self.bind(inside);
        self.alu(R0, Alu::And, WINDOW as i32 - 1);
        self.alu(R0, Alu::Add, WALK);
        self.load(R0, R0, at!(Walk, window));
        self.load(destination, WALK, at!(Walk, cursor.mask));
        self.alu(destination, Alu::And, R0);
    }

    /// Gives an address that is [`SLOTS`] below the slot that a byte of the rule names.
    pub(super) fn slot_of(&mut self, destination: Register, rule: Register, byte: i16) {
        self.load_sized(Size::Bits8, destination, rule, byte);
        self.alu(destination, Alu::And, i32::from(slot::ZERO));
        self.alu(destination, Alu::Add, WALK);
    }

    /// Adds one of the rule's offsets to one of its bases. It destroys r1.
    pub(super) fn sum_of(&mut self, destination: Register, rule: Register, [base, offset]: [i16; 2]) {
        self.slot_of(R1, rule, base);
        self.load(destination, R1, SLOTS);
        self.load_sized(Size::Bits32, R1, rule, offset);
        self.extend_sign(R1);
        self.alu(destination, Alu::Add, R1);
    }
}
