//! What instructions do.

use aeonix_format::{LossId, OutputId, RelocationId, RelocationValue, RequestId, StateId};

use super::{Arithmetic, Bounded, Comparison, FunctionId, Offset, Operand, Place, SlotId, Width};

/// An operation has no result unless its comment starts with "Gives".
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    /// Gives the result.
    Arithmetic(Arithmetic, Operand, Operand),
    /// Gives 1 or 0.
    Compare(Comparison, Operand, Operand),
    /// Gives the intrinsic.
    Intrinsic(Intrinsic),
    /// Gives the function's results.
    Call {
        function: FunctionId,
        arguments: Vec<Operand>,
    },

    /// Gives the content, zero-extended. A word need not be aligned.
    Load {
        from: Place,
        width: Width,
    },
    Store {
        to: Place,
        width: Width,
        value: Operand,
    },
    /// Copies `length` bytes between places that do not overlap.
    Copy {
        to: Place,
        from: Place,
        length: Bounded,
    },
    /// Clears `size` bytes, a whole number of words.
    Zero {
        to: Place,
        size: u32,
    },
    /// Changes a word of a state without losing another CPU's change.
    Update {
        at: Place,
        change: Change,
        value: Operand,
    },
    /// Gives the bits in which a word of a state differs from `expected`, and if there are none, stores `value`
    /// there in the same step.
    Replace {
        at: Place,
        expected: Operand,
        value: Operand,
    },

    /// Gives the first `size` bytes, at most 8, at an address in the kernel or the current process. If they
    /// cannot be read it gives 0, and counts the loss if there is one.
    Peek {
        address: Operand,
        size: Operand,
        loss: Option<LossId>,
    },
    /// Copies `length` bytes from such an address, and gives 0. With `until_zero` it stops after a zero byte, or
    /// ends with one, and gives how many it wrote. On failure it writes `length` zeros and gives a negative number.
    ReadMemory {
        to: Place,
        address: Operand,
        length: Bounded,
        until_zero: bool,
    },
    /// Gives the process or thread id, in the loader's PID namespace, of the task at an address.
    TaskId {
        task: Operand,
        thread: bool,
    },
    /// Writes up to [`MOST_FRAMES`](aeonix_format::MOST_FRAMES) addresses, and gives their size in bytes, or a negative
    /// number if the walk fails. Only a probe does this.
    KernelStack {
        to: Place,
    },
    /// Fills the frames of a [`Walk`](aeonix_format::unwind::Walk) that has its mark and `skipped`, and gives their size
    /// in bytes. Only a probe does this.
    UserStack {
        walk: Place,
    },

    /// Operates on a map or a summary. The key is present if the state has keys and the operation is on one entry.
    /// Keys are in their [stored form](aeonix_format::Keys::to_stored).
    Collection {
        state: StateId,
        key: Option<Place>,
        operation: CollectionOperation,
    },

    /// Sends a record with these words after the output's number. A probe that finds the ring buffer full counts
    /// a loss; any other unit waits for room.
    Emit {
        output: OutputId,
        words: Vec<Operand>,
        loss: LossId,
    },
    /// Like `Emit`, for a record in memory. It starts with the output's number, which `length` includes.
    EmitBuffer {
        from: Place,
        length: Bounded,
        loss: LossId,
    },
    /// Suspends until the loader has answered. A probe never does this.
    Request {
        request: RequestId,
        buffer: SlotId,
    },
    /// Counts one loss, and keeps up to two details of it.
    Loss {
        site: LossId,
        details: Vec<Operand>,
    },
    /// Asks the loader to end the trace.
    Stop {
        status: Operand,
    },
    /// Sends a signal to the current thread. Gives 0, the kernel's negative error, or 1 for a hit in an interrupt.
    Signal {
        number: Operand,
    },
}

/// Operations on a state that has keys or holds a summary. Those with a `loss` first add the key if it is
/// absent, and count that loss and do nothing more if the map is full.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CollectionOperation {
    /// Gives whether the key is present, and copies `size` bytes of its value, or zeros. The size may be 0.
    Read {
        at: Offset,
        to: Place,
        size: u32,
    },
    Write {
        at: Offset,
        from: Place,
        size: u32,
        loss: LossId,
    },
    Update {
        at: Offset,
        change: Change,
        value: Operand,
        loss: LossId,
    },
    /// Gives and does what [`Operation::Replace`] does. A full map gives 0, since trying again would not help.
    Replace {
        at: Offset,
        expected: Operand,
        value: Operand,
        loss: LossId,
    },
    /// Adds a value to the summary at this offset, and 1 to the given bucket of a histogram.
    Record {
        at: u32,
        value: Operand,
        bucket: Option<Operand>,
        loss: LossId,
    },
    /// Gives the value's first word, or 0, and leaves 0 there. Only the current task may be using the key.
    TakeWord,
    /// Gives whether the key was present.
    Remove,
    Clear,
    /// Gives the number of keys.
    Length,
    /// Gives the number of keys, and writes the first `limit` of them, in no set order. The slot has
    /// a spare word after them.
    Keys {
        to: SlotId,
        limit: u32,
    },
    /// Claims an entry of `pool` whose first word is 0, and gives its key, or -1 if there is none. After that word
    /// come the first `limit` keys, and then the number of keys. `TakeWord` gives the entry back.
    KeysToPool {
        pool: StateId,
        limit: u32,
    },
}

/// Something that the kernel knows about the current run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Intrinsic {
    /// The three ids are those of the loader's PID namespace.
    ProcessId,
    ThreadId,
    ParentId,
    UserId,
    GroupId,
    Cgroup,
    /// The current task's address.
    Task,
    /// The first or second word of the task's name, which ends at its first zero byte. What follows is arbitrary.
    TaskName(u8),
    /// The monotonic clock when the current thread was made.
    TaskStarted,
    /// 1 if the hit is inside the scope, as all are without one.
    InScope,
    /// Nonzero if seccomp or a debugger can deny the current thread's system calls.
    IsFiltered,
    /// 1 if the loader has attached the program in [another way](aeonix_format::memory::settings::STAND_IN).
    IsStandIn,
    /// In [one numbering](aeonix_format::arch::syscall_numbers) for 64-bit and 32-bit calls.
    SyscallNumber,
    /// One of the six, zero-extended in a 32-bit call.
    SyscallArgument(u8),
    /// 1 during a 32-bit system call.
    IsCompat,
    /// Of a function or a raw tracepoint.
    Argument(u8),
    /// Of the call that is returning.
    Result,
    /// The word at this offset in `struct pt_regs`.
    Register(i16),
    /// 1 at a return instruction in user code, where the function's own frame counts no more.
    IsAtReturn,
    /// The address of the probe's context.
    Context,
    /// See [`Probe::MultiAttach`](aeonix_format::Probe::MultiAttach).
    Cookie,
    /// Differs between a task's unfinished calls, and is the same at the start and the return of each.
    CallFrame,
    Relocated(RelocationId, RelocationValue),
    /// What to add to [`AtomicTime`](Self::AtomicTime) to get the time of day.
    WallOffset,
    PageSize,
    Cpu,
    /// The monotonic clock, in nanoseconds.
    Now,
    /// The same with the time that the machine was suspended.
    SinceBoot,
    /// International Atomic Time, the only clock for programs that follows when the time of day is set.
    AtomicTime,
    /// The monotonic clock at the start of the trace.
    Started,
    /// 32 random bits.
    Random,
}

impl Intrinsic {
    /// Whether it has the same value whenever one run asks. A unit that waits may wake on another CPU.
    pub fn is_steady(self) -> bool {
        !matches!(
            self,
            Intrinsic::Cpu
                | Intrinsic::Now
                | Intrinsic::SinceBoot
                | Intrinsic::AtomicTime
                | Intrinsic::Random
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    Add,
    And,
    Or,
    Xor,
}

impl Change {
    pub fn arithmetic(self) -> Arithmetic {
        match self {
            Change::Add => Arithmetic::Add,
            Change::And => Arithmetic::And,
            Change::Or => Arithmetic::Or,
            Change::Xor => Arithmetic::Xor,
        }
    }
}
