//! What is true of Linux on arm64 alone.

use std::sync::OnceLock;

use syscalls::{aarch64, arm};

use super::{Abi, Branches, CodePatterns, PreemptCount, Registers, Syscalls, ThreadFlags};

const fn x(number: i16) -> i16 {
    8 * number
}

const SP: i16 = x(31);
const PC: i16 = x(32);
const PSTATE: i16 = x(33);
/// The first argument of a system call, whose result replaces `x0`.
const ORIG_X0: i16 = x(34);

const NUMBERED: [i16; 32] = {
    let (mut all, mut number) = ([0; 32], 0);
    while number < all.len() {
        all[number] = x(number as i16);
        number += 1;
    }
    all
};

const SYSCALL_ARGUMENTS: [i16; 6] = [ORIG_X0, x(1), x(2), x(3), x(4), x(5)];

/// The instruction in the high half of a word.
const fn second(mask: u64, value: u64) -> (u64, u64) {
    (mask << 32, value << 32)
}

pub static ABI: Abi = Abi {
    registers: Registers {
        public_names: &[
            "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14",
            "x15", "x16", "x17", "x18", "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28",
            "x29", "x30", "sp", "ip", "flags",
        ],
        // 32-bit Arm describes its frames in tables of another kind.
        dwarf: [&NUMBERED, &[]],
        walked: x(6)..ORIG_X0,
        stack_pointer: SP,
        frame_bases: [x(29), x(30)],
        link: Some(x(30)),
        instruction_pointer: PC,
        flags: PSTATE,
        mode: PSTATE,
        function_arguments: NUMBERED.split_at(8).0,
        go_arguments: NUMBERED.split_at(16).0,
        goroutine: x(28),
        result: x(0),
        second_result: x(1),
        syscall_number: x(35),
        asked_numbers: Some([x(8), x(7)]),
        syscall_arguments: SYSCALL_ARGUMENTS,
        compat_syscall_arguments: SYSCALL_ARGUMENTS,
    },
    return_address_size: 0,
    struct_words_in_registers: 2,
    copies_large_structs: false,
    syscalls: Syscalls {
        native_name,
        native_number: |name| {
            let number =
                if name == "newfstatat" { FSTATAT } else { name.parse::<aarch64::Sysno>().ok()?.id() as u32 };
            (native_name(number) == Some(name)).then_some(number.into())
        },
        compat_name: |number| Some(arm::Sysno::new(number as usize)?.name()),
        has_clone_backwards: true,
        aligns_pairs: true,
        forks: &[220, 435, COMPAT + 2, COMPAT + 190],
        execs: [221, 281],
        signal_return: 139,
        all: OnceLock::new(),
        twins: OnceLock::new(),
    },
    compat_mode: (0x10, 0x10),
    compat_syscall_flag: ThreadFlags { field: "flags", is_wide: true, bits: 1 << 22 },
    syscall_filter_flags: ThreadFlags { field: "flags", is_wide: true, bits: 1 << 8 | 1 << 11 | 1 << 12 },
    narrows_compat_results: true,
    preempt_count: PreemptCount::InThread("preempt_count"),
    branches: {
        let (sign_bit, overflow_bit, spare_bit) = (31, 28, 27);
        let (carry, zero, less) = (1 << 29, 1 << 30, 1 << spare_bit);
        let conditions = [zero, carry, 1 << sign_bit, 1 << overflow_bit, carry | zero, less, less | zero, 0];
        Branches { sign_bit, overflow_bit, spare_bit, inverted: carry, conditions }
    },
    code: CodePatterns {
        // `bl`, and `blr` with or without authentication.
        calls: &[second(0xfc00_0000, 0x9400_0000), second(0xfeff_f000, 0xd63f_0000)],
        // Saving the frame record, pointing `x29` at it, `ret`, signing and checking the address, and `bti c`.
        frameless: &[
            (0xfe40_7fff, 0xa800_7bfd),
            (0xffc0_03ff, 0x9100_03fd),
            (0xffff_ffff, 0xd65f_03c0),
            (0xffff_ff3f, 0xd503_233f),
            (0xffff_ffff, 0xd503_245f),
        ],
        half_framed: &[],
        kprobe_size: 0,
        alignment: 4,
    },
    red_zone: 16,
    signs_return_addresses: true,
    library_path: "/lib/aarch64-linux-gnu:/usr/lib/aarch64-linux-gnu:/lib64:/usr/lib64:/usr/local/lib:/lib:/usr/lib",
    library_cache_flags: 0x0a03,
};

const COMPAT: i64 = super::syscall_numbers::COMPAT_START as i64;
const FSTATAT: u32 = 79;

fn native_name(number: u32) -> Option<&'static str> {
    match number {
        FSTATAT => Some("newfstatat"),
        // Only 32-bit processes have these calls with 64-bit times.
        403..=423 => None,
        _ => Some(aarch64::Sysno::new(number as usize)?.name()),
    }
}
