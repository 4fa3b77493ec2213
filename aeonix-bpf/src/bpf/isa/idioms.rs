//! Short sequences that several kinds of routine need.

use aeonix_format::isa::{
    Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R4, R5, R10, Register, Size, Source,
};
use aeonix_format::memory::loss;
use aeonix_format::{LossId, summary};

use super::assembler::{Assembler, Label};
use super::image::{MapId, RoutineId, Section};
use crate::bpf::codegen::builder::loss_entry;
use crate::bpf::codegen::placement::reserved;

impl Assembler {
    /// Zero, as the difference of two pointers, of which the verifier knows nothing.
    pub fn hidden_zero(&mut self, destination: Register) {
        self.copy(destination, R10);
        self.alu(destination, Alu::Subtract, R10);
    }

    /// Leaves the address of an array's element in r0, or null.
    pub fn find_element(&mut self, array: MapId, index: impl Into<Source>) {
        let index = match index.into() {
            Source::Register(register) => register,
            Source::Immediate(constant) if self.wrappers.is_empty() => {
                self.copy(R1, constant);
                R1
            }
            // Recent verifiers take out the null check after a constant index, which is slow in a large program.
            Source::Immediate(constant) => {
                self.hidden_zero(R1);
                self.point(R1, R1, constant);
                R1
            }
        };
        self.store_sized(Size::Bits32, R10, reserved::SCRATCH, index);
        self.point(R2, R10, reserved::SCRATCH.into());
        self.map(R1, array);
        self.helper(Helper::MapLookupElem);
    }

    /// Leaves the address of an array's element in r0, or jumps to `absent`.
    pub fn element(&mut self, array: MapId, index: impl Into<Source>, absent: Label) {
        self.find_element(array, index);
        self.branch(R0, Condition::Equal, 0, absent);
    }

    /// Leaves the address of the scope map's word for a process in r0. `process` must survive a helper.
    pub fn scope_word(&mut self, scope: MapId, process: Register, absent: Label) {
        self.copy(R1, process);
        self.alu(R1, Alu::ShiftRight, 6);
        self.element(scope, R1, absent);
    }

    /// Leaves a process's bit of the scope map in r0. `process` must survive a helper.
    pub fn scope_bit(&mut self, scope: MapId, process: Register, absent: Label) {
        self.scope_word(scope, process, absent);
        self.load(R0, R0, 0);
        self.alu(R0, Alu::ShiftRight, process);
        self.alu(R0, Alu::And, 1);
    }

    /// Jumps if the map helper just called has failed. Before Linux 6.4 the high half of its result is arbitrary.
    pub fn branch_if_failed(&mut self, failed: Label) {
        self.copy_low(R0, R0);
        self.branch(R0, Condition::NotEqual, 0, failed);
    }

    /// Adds to a word. Unless that is atomic, it destroys r5.
    pub fn add_to(&mut self, base: Register, offset: i16, amount: Register, atomic: bool) {
        if atomic {
            return self.atomic(base, offset, Atomic::Add, amount);
        }
        self.load(R5, base, offset);
        self.alu(R5, Alu::Add, amount);
        self.store(base, offset, R5);
    }

    /// Leaves `sum + value` in r5, and in `sum` a number that is negative if that has wrapped. It destroys r4.
    pub fn add_noting_wrap(&mut self, sum: Register, value: Register) {
        self.copy(R5, sum);
        self.alu(R5, Alu::Add, value);
        // It has if its sign is that of neither term.
        self.alu(sum, Alu::Xor, R5);
        self.copy(R4, value);
        self.alu(R4, Alu::Xor, R5);
        self.alu(sum, Alu::And, R4);
    }

    /// Adds 1 to a summary's count. This comes last, so that whoever sees it also sees a minimum and a maximum. It
    /// destroys r3 and r5.
    pub fn count_value(&mut self, figures: Register, atomic: bool) {
        self.copy(R3, 1);
        self.add_to(figures, summary::COUNT as i16, R3, atomic);
    }

    /// Atomically adds to a word of a section, and leaves its address in `address`.
    pub fn add_in_section(
        &mut self,
        section: Section,
        offset: u32,
        amount: i32,
        [address, scratch]: [Register; 2],
    ) {
        self.section(address, section, offset);
        self.copy(scratch, amount);
        self.atomic(address, 0, Atomic::Add, scratch);
    }

    /// Leaves the address of the site's entry in the first register.
    pub fn count_loss(&mut self, site: LossId, scratch: [Register; 2]) {
        const _: () = assert!(loss::COUNT == 0);
        self.add_in_section(Section::Losses, loss_entry(site), 1, scratch);
    }

    /// Runs `callback` up to `trips` times. r3 must hold its pointer into the stack.
    pub fn repeat(&mut self, trips: i32, callback: RoutineId) {
        self.copy(R1, trips);
        self.callback(R2, callback);
        self.copy(R4, 0);
        self.helper(Helper::Loop);
    }
}

/// The kernel's limit for one `bpf_loop`.
pub const MOST_TRIPS: i32 = 1 << 23;
