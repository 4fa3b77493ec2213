//! What is true of Linux on x86-64 alone.

use std::sync::OnceLock;

use syscalls::{x86, x86_64};

use super::{Abi, Branches, CodePatterns, PreemptCount, Registers, Syscalls, ThreadFlags};

const R15: i16 = 0;
const R14: i16 = 8;
const R13: i16 = 16;
const R12: i16 = 24;
const BP: i16 = 32;
const BX: i16 = 40;
const R11: i16 = 48;
const R10: i16 = 56;
const R9: i16 = 64;
const R8: i16 = 72;
const AX: i16 = 80;
const CX: i16 = 88;
const DX: i16 = 96;
const SI: i16 = 104;
const DI: i16 = 112;
const IP: i16 = 128;
const SP: i16 = 152;

/// A call through a register or memory that is this many bytes long: `ff /2`.
const fn indirect_call(length: u32) -> (u64, u64) {
    (0x38ff << (64 - 8 * length), 0x10ff << (64 - 8 * length))
}

pub static ABI: Abi = Abi {
    registers: Registers {
        public_names: &[
            "r15", "r14", "r13", "r12", "bp", "bx", "r11", "r10", "r9", "r8", "ax", "cx", "dx", "si", "di",
            "", "ip", "", "flags", "sp",
        ],
        dwarf: [
            &[AX, DX, CX, BX, SI, DI, BP, SP, R8, R9, R10, R11, R12, R13, R14, R15, IP],
            &[AX, CX, DX, BX, SP, BP, SI, DI, IP],
        ],
        walked: 0..168,
        stack_pointer: SP,
        // The dynamic linker's resolver keeps its frame in `bx`.
        frame_bases: [BP, BX],
        link: None,
        instruction_pointer: IP,
        flags: 144,
        mode: 136,
        function_arguments: &[DI, SI, DX, CX, R8, R9],
        go_arguments: &[AX, BX, CX, DI, SI, R8, R9, R10, R11],
        goroutine: R14,
        result: AX,
        second_result: DX,
        syscall_number: 120,
        asked_numbers: None,
        syscall_arguments: [DI, SI, DX, R10, R8, R9],
        compat_syscall_arguments: [BX, CX, DX, SI, DI, BP],
    },
    return_address_size: 8,
    struct_words_in_registers: 2,
    copies_large_structs: true,
    syscalls: Syscalls {
        native_name: |number| Some(x86_64::Sysno::new(number as usize)?.name()),
        native_number: |name| Some(name.parse::<x86_64::Sysno>().ok()?.id().into()),
        compat_name,
        has_clone_backwards: false,
        aligns_pairs: false,
        forks: &[56, 57, 58, 435],
        execs: [59, 322],
        signal_return: 15,
        all: OnceLock::new(),
        twins: OnceLock::new(),
    },
    compat_mode: (0xffff, 0x23),
    compat_syscall_flag: ThreadFlags { field: "status", is_wide: false, bits: 1 << 1 },
    syscall_filter_flags: ThreadFlags { field: "syscall_work", is_wide: true, bits: 0b1101 },
    narrows_compat_results: false,
    preempt_count: PreemptCount::PerCpu(&[("__preempt_count", 0), ("pcpu_hot", 8)]),
    branches: {
        let (sign_bit, overflow_bit, spare_bit) = (7, 11, 3);
        let (carry, parity, zero, less) = (1, 1 << 2, 1 << 6, 1 << spare_bit);
        let conditions =
            [1 << overflow_bit, carry, zero, carry | zero, 1 << sign_bit, parity, less, less | zero];
        Branches { sign_bit, overflow_bit, spare_bit, inverted: 0, conditions }
    },
    code: CodePatterns {
        calls: &[
            (0xff << 24, 0xe8 << 24),
            indirect_call(2),
            indirect_call(3),
            indirect_call(4),
            indirect_call(6),
            indirect_call(7),
        ],
        // `push bp` and `mov bp, sp` in both widths, `endbr64` and `ret`. A breakpoint may stand for the first byte.
        frameless: &[
            (0xffff_ffff, 0xe589_4855),
            (0xffff_ffff, 0xe589_48cc),
            (0xff_ffff, 0xe5_8955),
            (0xffff_ff00, 0xfa1e_0f00),
            (0xff, 0xc3),
        ],
        half_framed: &[(0xff_ffff, 0xe5_8948)],
        kprobe_size: 1,
        alignment: 1,
    },
    red_zone: 128,
    signs_return_addresses: false,
    library_path: "/lib/x86_64-linux-gnu:/usr/lib/x86_64-linux-gnu:/lib64:/usr/lib64:/usr/local/lib:/lib:/usr/lib",
    library_cache_flags: 0x0303,
};

fn compat_name(number: u32) -> Option<&'static str> {
    Some(match x86::Sysno::new(number as usize)?.name() {
        // These take all their arguments in one structure, so they are not the 64-bit calls of those names.
        "mmap" => "old_mmap",
        "select" => "old_select",
        name => name,
    })
}
