//! What is true of Linux on x86-64 alone.

/// Offsets in `struct pt_regs`.
pub mod registers {
    pub const BP: i16 = 32;
    pub const BX: i16 = 40;
    pub const R10: i16 = 56;
    pub const R9: i16 = 64;
    pub const R8: i16 = 72;
    pub const AX: i16 = 80;
    pub const CX: i16 = 88;
    pub const DX: i16 = 96;
    pub const SI: i16 = 104;
    pub const DI: i16 = 112;
    pub const SYSCALL_NUMBER: i16 = 120;
    pub const IP: i16 = 128;
    pub const CS: i16 = 136;
    pub const FLAGS: i16 = 144;
    pub const SP: i16 = 152;

    pub const FUNCTION_ARGUMENTS: [i16; 6] = [DI, SI, DX, CX, R8, R9];
    /// Where the second word of a function's result is.
    pub const SECOND_RESULT: i16 = DX;
    pub const SYSCALL_ARGUMENTS: [i16; 6] = [DI, SI, DX, R10, R8, R9];
    pub const COMPAT_SYSCALL_ARGUMENTS: [i16; 6] = [BX, CX, DX, SI, DI, BP];
}

/// Bits of the flags register. The last is always 0.
pub const SIGN_FLAG: u32 = 7;
pub const OVERFLOW_FLAG: u32 = 11;
pub const SPARE_FLAG: u32 = 3;

/// For each even condition code, the flags of which one must be set. The next code is its opposite.
/// [`SPARE_FLAG`] stands for the sign and the overflow flags being different.
pub const JUMP_CONDITIONS: [u64; 8] = {
    let (carry, parity, zero, less) = (1, 1 << 2, 1 << 6, 1 << SPARE_FLAG);
    [1 << OVERFLOW_FLAG, carry, zero, carry | zero, 1 << SIGN_FLAG, parity, less, less | zero]
};

/// The code segment of 32-bit programs.
pub const COMPAT_CODE_SEGMENT: i32 = 0x23;

/// The bit of `thread_info.status` that is set during a 32-bit system call.
pub const COMPAT_STATUS_BIT: i32 = 1;

/// The per-CPU variables that hold the preemption count, in one kernel or another, with its offset in each.
pub const PREEMPT_COUNTS: [(&str, u32); 2] = [("__preempt_count", 0), ("pcpu_hot", 8)];

/// The bits of the preemption count that are set while a soft, hard or non-maskable interrupt is served.
///
/// The last two are counted from bit 16 on, or in newer kernels from bit 24. This mask and the next cover both.
/// The newer kernels have a rarely used count in the old place, for sections that run with interrupts off.
pub const INTERRUPT_BITS: i32 = 0x7fff_0100;

/// The bits that count non-maskable interrupts.
pub const NMI_BITS: i32 = 0x70f0_0000;

/// Each of those is also counted as a hard interrupt, this many bits further down.
pub const NMI_TO_HARD_SHIFT: i32 = 4;

/// The bits of `thread_info.syscall_work` for seccomp, `PTRACE_SYSCALL` and `PTRACE_SYSEMU`.
pub const FILTER_WORK_BITS: i32 = 0b1101;

/// `clone`, `fork`, `vfork` and `clone3`.
pub const FORK_SYSCALLS: [i64; 4] = [56, 57, 58, 435];

/// `execve` and `execveat`. Once the second has succeeded, the kernel takes it for the first.
pub const EXEC_SYSCALLS: [i64; 2] = [59, 322];

/// It replaces all registers, so at its exit the kernel has -1 for its number.
pub const SIGNAL_RETURN_SYSCALL: i32 = 15;
