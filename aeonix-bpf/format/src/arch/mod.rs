//! What depends on the processor. Each architecture has one module that fills in an [`Abi`].

pub mod syscall_numbers;
pub mod syscall_table;
mod x86_64;

use serde::{Deserialize, Serialize};

use self::syscall_numbers::Syscalls;

/// The processor of the kernel that a program is compiled for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Architecture {
    /// 64-bit x86, with its 32-bit processes.
    #[default]
    X86_64,
}

impl Architecture {
    /// This machine's. The loader does not build for one that is missing here.
    #[cfg(target_arch = "x86_64")]
    pub const HOST: Architecture = Architecture::X86_64;

    pub fn abi(self) -> &'static Abi {
        match self {
            Architecture::X86_64 => &x86_64::ABI,
        }
    }
}

/// What the compiler and the loader must know of Linux on one architecture.
pub struct Abi {
    pub registers: Registers,
    /// The bytes that a call pushes. Arguments past the registers lie above them.
    pub return_address_size: u32,
    /// The most words of a struct that is passed or returned in registers.
    pub struct_words_in_registers: usize,
    pub syscalls: Syscalls,
    /// The value of [`Registers::mode`] in 32-bit code.
    pub compat_mode: i32,
    /// The 32-bit field of `thread_info`, and its bit, that is set during a 32-bit system call.
    pub compat_syscall_flag: (&'static str, i32),
    /// The 64-bit field of `thread_info`, and its bits, for seccomp, `PTRACE_SYSCALL` and `PTRACE_SYSEMU`.
    pub syscall_filter_flags: (&'static str, i32),
    pub preempt_count: PreemptCount,
    pub branches: Branches,
    pub code: CodePatterns,
    /// The bytes below the stack pointer that a function may use.
    pub red_zone: i32,
    pub page_shift: i32,
    /// Where libraries are, on a system without `ld.so.cache`.
    pub library_path: &'static str,
    /// The flags that mark this architecture's libraries in `ld.so.cache`.
    pub library_cache_flags: u32,
}

/// Offsets in `struct pt_regs`.
pub struct Registers {
    /// Each word's name, without the letters that give a size. One that no operand can name is empty.
    pub names: &'static [&'static str],
    /// What `registers.NAME` calls each word, or nothing.
    pub public_names: &'static [&'static str],
    /// By the numbers of DWARF, and then by those of 32-bit code.
    pub dwarf: [&'static [i16]; 2],
    pub size: u8,
    pub stack_pointer: i16,
    /// The frame pointer, and another saved register that code may keep a frame's address in.
    pub frame_bases: [i16; 2],
    pub instruction_pointer: i16,
    pub flags: i16,
    /// Its low 16 bits tell 32-bit code.
    pub mode: i16,
    pub function_arguments: &'static [i16],
    /// The same in Go, which has its results there too.
    pub go_arguments: &'static [i16],
    /// Go's pointer to the current goroutine.
    pub goroutine: i16,
    pub result: i16,
    /// The second word of a function's result.
    pub second_result: i16,
    pub syscall_number: i16,
    pub syscall_arguments: [i16; SYSCALL_ARGUMENTS as usize],
    pub compat_syscall_arguments: [i16; SYSCALL_ARGUMENTS as usize],
}

/// How a hook tells instructions apart. Each pattern is a mask and a value, for a word of code.
pub struct CodePatterns {
    /// For the word that ends where a call returns to.
    pub calls: &'static [(u64, u64)],
    /// For the word that starts at an instruction: those at which the return address is on top of the stack.
    pub frameless: &'static [(u64, u64)],
    /// Those at which the frame pointer has been pushed, but not yet set.
    pub half_framed: &'static [(u64, u64)],
    /// How far the instruction pointer is past a kprobe inside a function.
    pub kprobe_size: i32,
}

/// The same on every architecture.
pub const SYSCALL_ARGUMENTS: u8 = 6;

/// The word from which a program tells whether it runs in an interrupt.
pub struct PreemptCount {
    /// The per-CPU variables that hold it, in one kernel or another, with its offset in each.
    pub variables: &'static [(&'static str, u32)],
    /// The bits that are set while a soft, hard or non-maskable interrupt is served.
    pub interrupt_bits: i32,
    /// The bits that count non-maskable interrupts.
    pub nmi_bits: i32,
    /// Each of those is also counted as a hard interrupt, this many bits further down.
    pub nmi_to_hard_shift: i32,
}

/// How a program tells from [`Registers::flags`] whether a conditional jump will be taken.
pub struct Branches {
    pub sign_bit: u32,
    pub overflow_bit: u32,
    /// Always 0, so the program can set it if the sign and the overflow bits differ.
    pub spare_bit: u32,
    /// For each even condition code, the flags of which one must be set. The next code is its opposite.
    pub conditions: [u64; 8],
}
