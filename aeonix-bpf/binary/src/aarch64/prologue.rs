//! What the instructions of a [`Prologue`] do on arm64.

use gimli::{AArch64, Register};

use super::{BRANCH_OR_SYSTEM, Class, Instruction, LOAD_OR_STORE, MOVE, PAIR, STACK_POINTER, Word};
use crate::prologue::{Content, Prologue, UNKNOWN, narrowed};

const ADD_OR_SUBTRACT: Class = (0xbf80_0000, 0x9100_0000);
/// `and w, w, #1`, `#0xff` or `#0xffff`, by which a compiler tidies a narrow argument.
const KEEP_LOW_BITS: [(Class, usize); 3] =
    [((0xffff_fc00, 0x1200_0000), 1), ((0xffff_fc00, 0x1200_1c00), 1), ((0xffff_fc00, 0x1200_3c00), 2)];
/// `sxtb`, `uxtb` and their kin.
const EXTEND: Class = (0x1f9f_0000, 0x1300_0000);
const MOVE_FLOAT: Class = (0xff3f_fc00, 0x1e20_4000);
const FROM_FLOAT: Class = (0x7fbf_fc00, 0x1e26_0000);
const SCALED_OFFSET: Class = (0x3b00_0000, 0x3900_0000);
const SIGNED_OFFSET: Class = (0x3b20_0000, 0x3800_0000);

/// 31 is the stack pointer.
fn general(number: u32) -> Register {
    Register(number as u16)
}

fn vector(number: u32) -> Register {
    Register(AArch64::V0.0 + number as u16)
}

/// Where 31 is the register that is always zero.
fn value(prologue: &Prologue, register: Register, size: usize) -> Content {
    if register == AArch64::SP { UNKNOWN } else { prologue.content(register, size) }
}

pub fn step(prologue: &mut Prologue, instruction: &Instruction) {
    let word = instruction.word;
    let (target, source) = (general(word.target()), general(word.base()));
    let result = match () {
        _ if word.is(LOAD_OR_STORE) => return transfer(prologue, word, instruction.end()),
        _ if word.is(BRANCH_OR_SYSTEM) && !word.writes(word.target()) => return,
        _ if word.is(ADD_OR_SUBTRACT) => {
            let distance = i64::from(word.bits(10, 12)) << (12 * word.bits(22, 1));
            let distance = if word.bits(30, 1) == 1 { -distance } else { distance };
            return prologue.set(target, prologue.content(source, 8).plus(distance));
        }
        _ if word.is(MOVE_FLOAT) => {
            let content = prologue.content(vector(word.base()), 4 << word.bits(22, 1));
            return prologue.set(vector(word.target()), content);
        }
        _ if word.is(FROM_FLOAT) => prologue.content(vector(word.base()), 4 << word.bits(31, 1)),
        _ if word.is(MOVE) => value(prologue, general(word.bits(16, 5)), 4 << word.bits(31, 1)),
        _ if word.is(EXTEND) && word.bits(16, 6) == 0 => {
            value(prologue, source, (word.bits(10, 6) as usize + 1) / 8)
        }
        _ if let Some((_, size)) = KEEP_LOW_BITS.iter().find(|(class, _)| word.is(*class)) => {
            value(prologue, source, *size)
        }
        _ => {
            // It may write either kind of register.
            if word.bits(25, 3) == 7 {
                prologue.set(vector(word.target()), UNKNOWN);
            }
            if word.target() == STACK_POINTER && word.bits(23, 8) != 0b0010_0100 {
                return;
            }
            UNKNOWN
        }
    };
    prologue.set(target, result);
}

fn transfer(prologue: &mut Prologue, word: Word, end: u64) {
    let is_vector = word.bits(26, 1) == 1;
    // An address with two bits of its mode: 1 adds the offset afterwards, and 3 before.
    let (size, offset, mode) = if word.is(PAIR) {
        let size = 4 << if is_vector { word.bits(30, 2) } else { word.bits(31, 1) };
        (size, Some(word.signed(15, 7) * size), word.bits(23, 2))
    } else {
        let size = if is_vector && word.bits(23, 1) == 1 { 16 } else { 1 << word.bits(30, 2) };
        match () {
            _ if word.is(SCALED_OFFSET) => (size, Some(i64::from(word.bits(10, 12)) * size), 0),
            _ if word.is(SIGNED_OFFSET) => (size, Some(word.signed(12, 9)), word.bits(10, 2)),
            _ => (size, None, 0),
        }
    };
    let (base, size) = (general(word.base()), size as usize);
    let start = prologue.content(base, 8);
    let moved = offset.map_or(UNKNOWN, |offset| start.plus(offset));
    let numbers = [word.target()].into_iter().chain(word.is(PAIR).then(|| word.bits(10, 5)));
    for (position, number) in (0..).zip(numbers) {
        let register = if is_vector { vector(number) } else { general(number) };
        match (word.is_load(), if mode == 1 { start } else { moved }.plus(position * size as i64)) {
            (true, _) if register == AArch64::SP => {}
            (true, Content::Address(address)) => {
                prologue.set(register, narrowed(prologue.load(address, size), size))
            }
            (true, _) => prologue.set(register, UNKNOWN),
            (false, Content::Address(address)) => {
                prologue.store(address, size, value(prologue, register, size), end)
            }
            (false, _) => {}
        }
    }
    if mode & 1 == 1 {
        prologue.set(base, moved);
    }
}
