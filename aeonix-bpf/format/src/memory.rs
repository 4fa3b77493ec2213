//! The maps, sections and programs that every object has, and the words in them that the loader touches.

use crate::isa::{Alu, Instruction, R2, Source};

/// The ring buffer. A record is a word with an [`OutputId`](crate::OutputId), then that output's values.
/// Records are sent without waking the reader, who polls. The loader picks the size.
pub const EVENTS_MAP: &str = "ax_events";

/// A mappable array of words with one bit for each process id of the initial PID namespace: bit `id % 64` of
/// word `id / 64`. It is only read when [`settings::SCOPED`] is set. Under a scope of cgroups only iterators read it, and it has
/// the ids of threads.
pub const SCOPE_MAP: &str = "ax_scope";

/// The words of [`SCOPE_MAP`]: enough for the kernel's highest possible process id.
pub const SCOPE_WORDS: u32 = (1 << 22) / 64;

/// Of one entry's slots.
pub const MOST_WORKING_MEMORY: u64 = 16 << 20;

/// With the slots that cutting adds.
pub const LARGEST_FRAME: u32 = 2 * MOST_WORKING_MEMORY as u32;

/// An array with the working memory of hooks. The loader gives it an element for each possible CPU, if they fit.
pub const HOOK_FRAMES_MAP: &str = "ax_hook_frames";

/// An array with the working memory of the hooks that claim a frame, as those in user code do. The loader gives it an
/// element for each possible CPU and [`SPARE_TASK_FRAMES`] more, if they fit.
pub const TASK_FRAMES_MAP: &str = "ax_task_frames";

/// How many tasks can be preempted in the middle of a hook at one time before hits are missed.
pub const SPARE_TASK_FRAMES: u32 = 128;

/// A mappable array of one element: the working memory of the unit that the loader is running. It starts
/// with the words in [`run`].
pub const RUN_FRAME_MAP: &str = "ax_run_frame";

/// A program that returns the calling process's id in the initial PID namespace. It also fills in
/// [`control::PID_LEVEL`] and [`control::PID_NAMESPACE`] for that process.
pub const IDENTIFY_PROGRAM: &str = "ax_identify";

/// A program that takes the caller's descriptor for a directory `/proc/ID`, and returns that process's id in the
/// initial PID namespace.
pub const FIND_PROGRAM: &str = "ax_find";

/// A program that takes the caller's descriptor for a cgroup's folder, and returns how deep that lies below the true root.
pub const LEVEL_PROGRAM: &str = "ax_cgroup_level";

/// A function that tells whether an interrupt is being served. It starts with a wide load, which a loader that
/// sets [`settings::PREEMPT_COUNT`] must turn into the address of the per-CPU variable that holds that count.
pub const INTERRUPT_FUNCTION: &str = "ax_in_interrupt";

/// A program for [`FOLLOW_TRACEPOINT`], which copies the parent's bit in [`SCOPE_MAP`] to the child. That also
/// clears the stale bit of an id that is used again.
pub const FOLLOW_PROGRAM: &str = "ax_follow";

/// It fires in the parent before the child can run. Unlike `sched_process_fork`, it does so with interrupts off, so
/// no kernel skips a hit.
pub const FOLLOW_TRACEPOINT: &str = "sched_wakeup_new";

/// A program that returns [`control::STOP`]. The loader polls that, and the kernel skips many hooks during a lookup.
/// It also stores its argument in [`control::WALL_OFFSET`], where rewriting the section could undo a `stop`.
pub const STATUS_PROGRAM: &str = "ax_status";

/// A program that returns a number that changes whenever a hook takes one of a map's [`Spares`](crate::Spares).
pub const SPARES_PROGRAM: &str = "ax_spares";

/// A program that atomically swaps one word of [`DATA_SECTION`], where rewriting the whole section would lose
/// other CPUs' updates. It takes the offset and the new word, and leaves the old in [`control::EXCHANGED`].
pub const EXCHANGE_PROGRAM: &str = "ax_exchange";

/// Read-only data, starting with the words in [`settings`]. The loader fills those and the configs in first.
pub const CONSTANT_SECTION: &str = ".rodata";

/// Top-level state that needs no map of its own.
pub const DATA_SECTION: &str = ".data";

/// The words in [`control`], apart from the rest so that polling them is cheap.
pub const CONTROL_SECTION: &str = ".data.control";

/// The [`RelocationValue`](crate::RelocationValue)s of the relocations, all zeros at first.
pub const RELOCATION_SECTION: &str = ".data.kernel";

/// Starts with one [`loss`] entry for each [`LossSite`](crate::LossSite), in order.
pub const LOSS_SECTION: &str = ".bss";

/// Stands for a call of the kernel's `bpf_rdonly_cast` on the address in r1, which leaves in r0 a `struct pt_regs *` that a load
/// can go through without a helper. The verifier inlines that call. A load that faults gives 0.
///
/// The loader gives the first instruction the number of a type, and makes the second the call.
pub const DIRECT_READ: [Instruction; 2] = [
    Instruction::Alu32 { operation: Alu::Move, destination: R2, source: Source::Immediate(-1) },
    Instruction::Alu32 { operation: Alu::Move, destination: R2, source: Source::Immediate(-2) },
];

/// How many words [`Interface::tracer_code`](crate::Interface::tracer_code) has.
pub const TRACER_BOUNDS: u32 = 1 << 14;

/// Offsets in [`CONSTANT_SECTION`].
pub mod settings {
    /// 0 if hooks run for all processes but the loader, and else one of the two values below.
    pub const SCOPED: u32 = 0;
    /// They run for those in the scope map.
    pub const BY_PROCESS: u32 = 1;
    /// They run for the threads in or below one of [`control::CGROUPS`](super::control::CGROUPS), but for the loader's.
    pub const BY_CGROUP: u32 = 2;
    /// 1 if the loader is not in the initial PID namespace.
    pub const NESTED: u32 = 8;
    /// 1 more than the preemption count's offset in its variable, or 0 if
    /// [`INTERRUPT_FUNCTION`](super::INTERRUPT_FUNCTION) has not been given that variable.
    pub const PREEMPT_COUNT: u32 = 16;
    /// 1 if a lookup in task storage may fail for a lock, as it does before Linux 6.2.
    pub const TASK_LOOKUP_CAN_FAIL: u32 = 24;
    /// Where `struct inode` has the seconds of its last write, and then the nanoseconds. Kernels name them differently.
    pub const WRITE_TIME: [u32; 2] = [32, 40];
    /// Always 0. A program can be attached through a stand-in for its probe: perf's tracepoint for a system call's
    /// raw one, and a kprobe for `fentry` or `fexit`. The loader then points its loads of this word at [`ONE`].
    pub const STAND_IN: u32 = 48;
    /// The loader sets it to 1.
    pub const ONE: u32 = 56;
    /// 0, unless the loader has completed each [`DIRECT_READ`](super::DIRECT_READ). It is then how far into a task's
    /// kernel stack its saved registers lie.
    pub const READS_DIRECTLY: u32 = 64;
    /// In bytes.
    pub const PAGE_SIZE: u32 = 72;
    /// The bits that the address of a process's code can have. The others of a saved return address may be its signature.
    pub const CODE_ADDRESS_BITS: u32 = 80;
    /// Where the settings end.
    pub const SIZE: u32 = 88;
}

/// Offsets in [`CONTROL_SECTION`].
pub mod control {
    /// The loader's own id, as the identify program gives it.
    pub const LOADER_PROCESS: u32 = 0;
    /// Zero until `stop` is called, then [`STOPPED`] plus the low byte of the status. Hooks then do nothing.
    pub const STOP: u32 = 8;
    /// The monotonic clock at the start of the trace, in nanoseconds. The identify program sets it.
    pub const STARTED: u32 = 16;
    /// What the exchange program last replaced.
    pub const EXCHANGED: u32 = 24;
    /// What to add to International Atomic Time to get UTC, in nanoseconds.
    pub const WALL_OFFSET: u32 = 32;
    /// How deep the loader's PID namespace lies.
    pub const PID_LEVEL: u32 = 40;
    /// Its address.
    pub const PID_NAMESPACE: u32 = 48;
    /// The cgroups of the scope, each as its id and then its level. An id of 0 ends them.
    pub const CGROUPS: u32 = 64;
    pub const MOST_CGROUPS: u32 = 16;
    pub const CGROUP_SIZE: u32 = 16;
    /// The size of the section.
    pub const SIZE: u32 = CGROUPS + MOST_CGROUPS * CGROUP_SIZE;

    /// The mark in [`STOP`].
    pub const STOPPED: u64 = 0x100;
    /// The loader's own mark there, while it attaches or detaches, so that all hooks start and end together.
    pub const HELD: u64 = 0x200;
}

/// Offsets in one entry of [`LOSS_SECTION`].
pub mod loss {
    /// How often it has happened since the start.
    pub const COUNT: u32 = 0;
    /// Two words on the latest case, which the site's message shows for `{0}` and `{1}`.
    pub const DETAILS: u32 = 8;
    /// The size of an entry.
    pub const SIZE: u32 = 24;
}

/// How the loader runs a unit that is not on a hook.
///
/// It zeroes the header, test-runs the entry's first program and looks at [`OUTCOME`](run::OUTCOME). As long
/// as that is `PAUSED` or `REQUEST`, it drains the ring buffer, answers the request if there is one, and runs
/// the entry's program number [`PROGRAM`](run::PROGRAM).
pub mod run {
    /// Where the program goes on.
    pub const NEXT: u32 = 0;
    /// Which of the entry's programs ran last.
    pub const PROGRAM: u32 = 8;
    /// One of the outcomes below.
    pub const OUTCOME: u32 = 16;
    /// The [`RequestId`](crate::RequestId) to answer.
    pub const REQUEST_ID: u32 = 24;
    /// The offset in the frame of the request's buffer.
    pub const REQUEST_BUFFER: u32 = 32;
    /// The size of the header.
    pub const SIZE: u32 = 40;

    /// The unit has used up a slice of time, or waits for room in the ring buffer.
    pub const PAUSED: u64 = 0;
    /// The unit waits for an answer.
    pub const REQUEST: u64 = 1;
    /// The unit has ended.
    pub const FINISHED: u64 = 2;
    /// The unit has ended in a fault, which its loss entry describes.
    pub const FAULTED: u64 = 3;
    /// The unit has called `stop`.
    pub const STOPPED: u64 = 4;
}
