//! What depends on the processor. Each architecture has one module that fills in an [`Abi`].

mod aarch64;
pub mod syscall_numbers;
pub mod syscall_table;
mod x86_64;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use self::syscall_numbers::Syscalls;

/// The processor of the kernel that a program is compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Architecture {
    /// 64-bit x86, with its 32-bit processes.
    X86_64,
    /// 64-bit Arm, with its 32-bit processes.
    Aarch64,
}

impl Architecture {
    pub const ALL: [Architecture; 2] = [Architecture::X86_64, Architecture::Aarch64];

    /// This machine's. Nothing builds for one that is missing here.
    #[cfg(target_arch = "x86_64")]
    pub const HOST: Architecture = Architecture::X86_64;
    #[cfg(target_arch = "aarch64")]
    pub const HOST: Architecture = Architecture::Aarch64;

    /// As `uname -m` gives it.
    pub fn name(self) -> &'static str {
        match self {
            Architecture::X86_64 => "x86_64",
            Architecture::Aarch64 => "aarch64",
        }
    }

    pub fn abi(self) -> &'static Abi {
        match self {
            Architecture::X86_64 => &x86_64::ABI,
            Architecture::Aarch64 => &aarch64::ABI,
        }
    }
}

impl Default for Architecture {
    fn default() -> Self {
        Architecture::HOST
    }
}

impl fmt::Display for Architecture {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl FromStr for Architecture {
    type Err = &'static str;

    /// It also takes Debian's names.
    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "x86_64" | "amd64" => Ok(Architecture::X86_64),
            "aarch64" | "arm64" => Ok(Architecture::Aarch64),
            _ => Err("the architectures are x86_64 and aarch64"),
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
    /// Whether a larger argument is copied to the stack, and a larger result's address is the first argument and comes back.
    /// Otherwise such an argument is a pointer, and no register tells where such a result is.
    pub copies_large_structs: bool,
    pub syscalls: Syscalls,
    /// The bits of [`Registers::mode`] that tell 32-bit code, and their value there.
    pub compat_mode: (i32, i32),
    /// Set during a 32-bit system call.
    pub compat_syscall_flag: ThreadFlags,
    /// For seccomp, `PTRACE_SYSCALL` and `PTRACE_SYSEMU`.
    pub syscall_filter_flags: ThreadFlags,
    /// Whether a 32-bit call's result is kept in 32 bits, so that only its value tells an error from an address.
    pub narrows_compat_results: bool,
    pub preempt_count: PreemptCount,
    pub branches: Branches,
    pub code: CodePatterns,
    /// The bytes below the stack pointer that a function may use.
    pub red_zone: i32,
    /// Whether a saved return address may have a signature in the bits that no address uses.
    pub signs_return_addresses: bool,
    /// Where libraries are, on a system without `ld.so.cache`.
    pub library_path: &'static str,
    /// The flags that mark this architecture's libraries in `ld.so.cache`.
    pub library_cache_flags: u32,
}

/// Offsets in `struct pt_regs`.
pub struct Registers {
    /// What `registers.NAME` calls each word, or nothing.
    pub public_names: &'static [&'static str],
    /// By the numbers of DWARF, and then by those of 32-bit code.
    pub dwarf: [&'static [i16]; 2],
    /// Those that a walk of a stack starts with. They fill at most the [slots](crate::unwind::slot) before its own.
    pub walked: Range<i16>,
    pub stack_pointer: i16,
    /// The frame pointer, and the link register or another saved one that code may keep a frame's address in.
    pub frame_bases: [i16; 2],
    /// Where a call leaves its return address, unless that is the stack.
    pub link: Option<i16>,
    pub instruction_pointer: i16,
    pub flags: i16,
    /// See [`Abi::compat_mode`].
    pub mode: i16,
    pub function_arguments: &'static [i16],
    /// The same in Go, which has its results there too.
    pub go_arguments: &'static [i16],
    /// Go's pointer to the current goroutine.
    pub goroutine: i16,
    pub result: i16,
    /// The second word of a function's result.
    pub second_result: i16,
    /// It has 32 bits.
    pub syscall_number: i16,
    /// Where a 64-bit and a 32-bit process put that number, if an `execve` into the other kind leaves it as it was.
    pub asked_numbers: Option<[i16; 2]>,
    pub syscall_arguments: [i16; SYSCALL_ARGUMENTS as usize],
    pub compat_syscall_arguments: [i16; SYSCALL_ARGUMENTS as usize],
}

impl Registers {
    /// Where a walk keeps a register, if it has that one.
    pub fn slot(&self, register: i16) -> Option<u8> {
        self.walked.contains(&register).then(|| (register - self.walked.start) as u8)
    }

    /// The same for one of those that are named above.
    pub fn own_slot(&self, register: i16) -> u8 {
        self.slot(register).expect("a walk has the registers that it works with")
    }
}

/// Bits in a field of `thread_info`, which has 64 bits or 32.
pub struct ThreadFlags {
    pub field: &'static str,
    pub is_wide: bool,
    pub bits: i32,
}

/// How a hook tells instructions apart. Each pattern is a mask and a value, for a word of code.
pub struct CodePatterns {
    /// For the word that ends where a call returns to.
    pub calls: &'static [(u64, u64)],
    /// For the word that starts at an instruction: those at which the return address is where the call has put it.
    pub frameless: &'static [(u64, u64)],
    /// Those at which the frame pointer has been pushed, but not yet set.
    pub half_framed: &'static [(u64, u64)],
    /// How far the instruction pointer is past a kprobe inside a function.
    pub kprobe_size: i32,
    /// Every instruction starts at a multiple of this.
    pub alignment: u64,
}

/// The same on every architecture.
pub const SYSCALL_ARGUMENTS: u8 = 6;

/// The word from which a program tells whether it runs in an interrupt.
pub enum PreemptCount {
    /// The per-CPU variables that hold it, in one kernel or another, with its offset in each.
    PerCpu(&'static [(&'static str, u32)]),
    /// The low half of this field of `thread_info`.
    InThread(&'static str),
}

/// Hard and non-maskable interrupts are counted from bit 16 on, or in newer kernels from bit 24. The masks cover both. The
/// newer kernels have a rarely used count in the old place, for sections that run with interrupts off.
impl PreemptCount {
    /// The bits that are set while a soft, hard or non-maskable interrupt is served.
    pub const INTERRUPT_BITS: i32 = 0x7fff_0100;
    /// The bits that count non-maskable interrupts.
    pub const NMI_BITS: i32 = 0x70f0_0000;
    /// Each of those is also counted as a hard interrupt, this many bits further down.
    pub const NMI_TO_HARD_SHIFT: i32 = 4;
}

/// How a program tells from [`Registers::flags`] whether a conditional jump will be taken.
pub struct Branches {
    pub sign_bit: u32,
    pub overflow_bit: u32,
    /// Always 0, so the program can set it if the sign and the overflow bits differ.
    pub spare_bit: u32,
    /// The flags that the program inverts first.
    pub inverted: u64,
    /// For each even condition code, the flags of which one must be set. The next code is its opposite.
    pub conditions: [u64; 8],
}
