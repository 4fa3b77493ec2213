//! Frames for hooks in user code. Another task can take over the CPU in the middle of such a run, so the CPU's
//! frame will not do: a run claims one from a pool, through the frame's first word, and gives it back at its end.

use aeonix_format::WORD;
use aeonix_format::isa::{
    Atomic, Condition, Helper, Instruction, R0, R1, R2, R3, R6, R7, R10, Register, Size,
};

use crate::bpf::codegen::builder::Builder;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::{MapId, RoutineKind};

/// Where the working memory starts in an element of the pool. A task runs one hook at a time, so all share it.
pub const FRAME_START: u32 = WORD;

/// More than any pool has. The search ends at the pool's end.
const MOST_FRAMES: i32 = 1 << 16;

/// The most bytes that each CPU has for the frames of hooks in the kernel, before small ones use the pool too.
const MOST_OWN_FRAMES: u32 = 64 << 10;

/// Whether a hook in the kernel claims its frame, given what those before it have. An `fentry` wildcard would
/// otherwise take a frame for every function on every CPU, though only a few can be in use at once.
pub fn joins_pool(taken: u32, size: u32) -> bool {
    size <= MOST_OWN_FRAMES && taken + size > MOST_OWN_FRAMES
}

impl Builder {
    /// Writes `() -> index`, which is past the pool's end if no frame is free.
    pub fn claim_frame(&mut self, code: &mut Assembler, pool: MapId) {
        let mut each = Assembler::new(code.location);
        let (taken, end) = (each.label(), each.label());
        each.copy(R6, R1);
        each.copy(R7, R2);
        each.try_frame(pool, taken, end);
        each.store(R7, 0, R6);
        each.bind(end);
        each.exit_with(1);
        each.bind(taken);
        each.exit_with(0);
        let each = self.add_numbered("try_frame", RoutineKind::Static, each);

        // The one with the CPU's number is nearly always free, and in its cache.
        let search = code.label();
        code.helper(Helper::GetSmpProcessorId);
        code.copy(R6, R0);
        code.try_frame(pool, search, search);
        code.copy(R0, R6);
        code.exit();
        code.bind(search);
        code.store_constant(R10, -16, -1, R1);
        code.point(R3, R10, -16);
        code.repeat(MOST_FRAMES, each);
        code.load(R0, R10, -16);
        code.exit();
    }
}

impl Assembler {
    /// Claims the frame whose index is in r6. An exchange is a full barrier, so no use of the frame comes before it.
    fn try_frame(&mut self, pool: MapId, taken: Label, absent: Label) {
        self.element(pool, R6, absent);
        self.copy(R1, 1);
        self.atomic(R0, 0, Atomic::Exchange, R1);
        self.branch(R1, Condition::NotEqual, 0, taken);
    }

    pub fn load_claimed_index(&mut self, destination: Register) {
        self.push(Instruction::Load {
            size: Size::Bits32,
            destination,
            base: R10,
            offset: reserved::CLAIMED,
        });
    }

    pub fn release_frame(&mut self, pool: MapId) {
        let done = self.label();
        self.load_claimed_index(R1);
        self.element(pool, R1, done);
        // Unlike a store, an exchange comes after this run's use of the frame on any processor.
        self.copy(R1, 0);
        self.atomic(R0, 0, Atomic::Exchange, R1);
        self.bind(done);
    }

    /// From Linux 6.13 a program's stack may be memory of the CPU's, which a task
    /// that takes over would overwrite. A program with a tail call keeps the task's stack, even if it is dead.
    pub fn keep_task_stack(&mut self) {
        let (always, paths) = (self.label(), self.paths());
        self.copy(R0, 0);
        self.branch(R0, Condition::Equal, 0, always);
        self.helper(Helper::TailCall);
        self.bind_after_setting(always, paths);
    }
}
