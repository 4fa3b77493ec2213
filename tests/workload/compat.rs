//! A 32-bit program, put together here so that the tests need no 32-bit toolchain.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;

const IS_ARM: bool = cfg!(target_arch = "aarch64");
const BASE: u32 = 0x0804_0000;
const ELF_HEADER: u16 = 52;
const PROGRAM_HEADER: u16 = 32;
const DATA: u32 = BASE + (ELF_HEADER + PROGRAM_HEADER) as u32;

/// Writes `program32` into the current directory, and becomes it.
pub fn run() -> Result<()> {
    File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o755)
        .open("program32")?
        .write_all(&program())?;
    Err(Command::new("./program32").exec().into())
}

/// Each of its calls has a number that means something else to a 64-bit process.
fn program() -> Vec<u8> {
    let mut data = Vec::new();
    let mut place = |bytes: &[u8]| {
        data.extend(bytes);
        DATA + (data.len() - bytes.len()) as u32
    };
    let [null, absent, true_path, word] =
        ["/dev/null\0", "/absent\0", "/bin/true\0", "from 32 bits\0"].map(|text| place(text.as_bytes()));
    let arguments = place(&[true_path, word, 0].map(u32::to_le_bytes).concat());
    let zeros = place(&[0; 8]);
    let calls: [&[u32]; 8] = [
        &[5, null, 0],                                                         // open
        &[if IS_ARM { 322 } else { 295 }, -100_i32 as u32, absent, 0],         // openat
        if IS_ARM { &[180, 3, 0, 0, 0, 2, 1] } else { &[180, 3, 0, 0, 2, 1] }, // pread64, at 2^32 + 2
        &[96, 99, -5_i32 as u32],                                              // getpriority
        &[199],                         // getuid32, which has no 64-bit twin
        &[162, zeros],                  // nanosleep, for no time
        &[11, true_path, arguments, 0], // execve
        &[1, 1],                        // exit, should that fail
    ];
    let code: Vec<u8> = calls.into_iter().flat_map(if IS_ARM { arm_call } else { x86_call }).collect();
    data.resize(data.len().next_multiple_of(4), 0);
    [headers(data.len() as u32, code.len() as u32), data, code].concat()
}

/// Moves the number and the arguments into eax, ebx, ecx, edx, esi and edi, then has `int 0x80`.
fn x86_call(words: &[u32]) -> Vec<u8> {
    const MOVES: [u8; 6] = [0xb8, 0xbb, 0xb9, 0xba, 0xbe, 0xbf];
    let moves =
        words.iter().zip(MOVES).flat_map(|(word, opcode)| [opcode].into_iter().chain(word.to_le_bytes()));
    moves.chain([0xcd, 0x80]).collect()
}

/// Moves the number into r7 and the arguments into r0 and on, half by half, then has `svc 0`.
fn arm_call(words: &[u32]) -> Vec<u8> {
    let half =
        |opcode: u32, register: u32, half: u32| opcode | half >> 12 << 16 | register << 12 | half & 0xfff;
    let registers = [7].into_iter().chain(0..);
    let moves = (words.iter().zip(registers)).flat_map(|(word, register)| {
        [half(0xe300_0000, register, word & 0xffff), half(0xe340_0000, register, word >> 16)]
    });
    moves.chain([0xef00_0000]).flat_map(u32::to_le_bytes).collect()
}

/// An executable whose one segment is the whole file.
fn headers(data_size: u32, code_size: u32) -> Vec<u8> {
    let halves = |values: &[u16]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let words = |values: &[u32]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let (entry, size) = (DATA + data_size, DATA - BASE + data_size + code_size);
    let (executable, version, load, read_and_execute) = (2, 1, 1, 5);
    let (machine, flags) = if IS_ARM { (40, 5 << 24) } else { (3, 0) };
    [
        b"\x7fELF\x01\x01\x01\0\0\0\0\0\0\0\0\0".to_vec(),
        halves(&[executable, machine]),
        words(&[version, entry, ELF_HEADER.into(), 0, flags]),
        halves(&[ELF_HEADER, PROGRAM_HEADER, 1, 0, 0, 0]),
        words(&[load, 0, BASE, BASE, size, size, read_and_execute, 4096]),
    ]
    .concat()
}
