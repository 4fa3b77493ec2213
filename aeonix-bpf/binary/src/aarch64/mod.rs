//! What is true of arm64 code alone: its instructions, and which of them the kernel can probe.
//!
//! Like the kernel's own decoder, it tells the few classes that matter by masks.

pub mod operands;
pub mod prologue;

use std::ops::Range;

use crate::code::{self, Decoded, Flow, Origin};

const SIZE: u64 = 4;

/// An address takes two instructions, and an exclusive access several. Both end within so many bytes.
pub const LOOK_AHEAD: u64 = 32 * SIZE;

const FRAME_POINTER: u32 = 29;
const STACK_POINTER: u32 = 31;

/// A mask, and the value of those bits.
type Class = (u32, u32);

const NOP: Class = (!0, 0xd503_201f);
const HINT: Class = (0xffff_f01f, 0xd503_201f);
const UNDEFINED: Class = (0xffff_0000, 0);
const EXCEPTION: Class = (0xff00_0000, 0xd400_0000);
const SVC: Class = (0xffe0_001f, 0xd400_0001);
const BRANCH_OR_SYSTEM: Class = (0x1c00_0000, 0x1400_0000);
const MSR: [Class; 2] = [(0xfff8_f01f, 0xd500_401f), (0xfff0_0000, 0xd510_0000)];
const MRS: Class = (0xfff0_0000, 0xd530_0000);
const B: Class = (0xfc00_0000, 0x1400_0000);
const BL: Class = (0xfc00_0000, 0x9400_0000);
const B_COND: Class = (0xff00_0000, 0x5400_0000);
const CBZ: Class = (0x7e00_0000, 0x3400_0000);
const TBZ: Class = (0x7e00_0000, 0x3600_0000);
/// `br`, `blr` and `ret`, with or without authentication.
const TO_REGISTER: Class = (0xfe9f_f000, 0xd61f_0000);
const ADR: Class = (0x9f00_0000, 0x1000_0000);
const ADRP: Class = (0x9f00_0000, 0x9000_0000);
const ADD_CONSTANT: Class = (0xffc0_0000, 0x9100_0000);
const ADD_REGISTER: Class = (0xff00_0000, 0x8b00_0000);
const MOVE: Class = (0x7fe0_ffe0, 0x2a00_03e0);
const LOAD_OR_STORE: Class = (0x0a00_0000, 0x0800_0000);
const LOAD_LITERAL: Class = (0x3b00_0000, 0x1800_0000);
const LOAD_WORD: Class = (0xffc0_0000, 0xf940_0000);
const LOAD_INDEXED_WORD: Class = (0xffe0_0c00, 0xf860_0800);
const PAIR: Class = (0x3a00_0000, 0x2800_0000);
const EXCLUSIVE: Class = (0x3f80_0000, 0x0800_0000);
/// The three steps of a copy or a fill, which must run one after the other.
const MEMORY_SEQUENCE: Class = (0x3b20_0c00, 0x1900_0400);

/// Of the hints, the kernel steps over only `nop`, those that sign or strip an address, and `bti`.
const STEPPABLE_HINTS: [u32; 12] = [0, 7, 8, 10, 24, 25, 26, 27, 32, 34, 36, 38];

#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    word: Word,
    address: u64,
    taken: Option<u64>,
    loads_stack_pointer: bool,
}

#[derive(Clone, Copy, Debug)]
struct Word(u32);

impl Word {
    fn is(self, (mask, value): Class) -> bool {
        self.0 & mask == value
    }

    fn bits(self, lowest: u32, count: u32) -> u32 {
        self.0 >> lowest & ((1 << count) - 1)
    }

    fn signed(self, lowest: u32, count: u32) -> i64 {
        ((self.0 << (32 - lowest - count)) as i32 >> (32 - count)).into()
    }

    /// The register that it writes, or stores.
    fn target(self) -> u32 {
        self.bits(0, 5)
    }

    fn base(self) -> u32 {
        self.bits(5, 5)
    }

    fn is_load(self) -> bool {
        self.is(LOAD_LITERAL)
            || self.bits(22, if self.is(PAIR) || self.bits(26, 1) == 1 { 1 } else { 2 }) != 0
    }

    /// It errs towards yes.
    fn writes(self, register: u32) -> bool {
        match () {
            _ if self.is(BRANCH_OR_SYSTEM) => self.is(MRS) && self.target() == register,
            _ if !self.is(LOAD_OR_STORE) => self.target() == register,
            _ => {
                let is_second = self.is(PAIR) && self.bits(10, 5) == register;
                self.is_load() && self.bits(26, 1) == 0 && (self.target() == register || is_second)
            }
        }
    }

    fn flow(self, address: u64) -> Flow {
        let by = |lowest, count| address.wrapping_add_signed(self.signed(lowest, count) * SIZE as i64);
        match () {
            _ if self.is(NOP) => Flow::Padding,
            _ if self.is(SVC) => Flow::Call(None),
            _ if self.is(UNDEFINED) || self.is(EXCEPTION) => Flow::Trap,
            _ if self.is(B) => Flow::Jump(by(0, 26)),
            _ if self.is(BL) => Flow::Call(Some(by(0, 26))),
            _ if self.is(B_COND) => match self.bits(0, 4) as u8 {
                14.. => Flow::Jump(by(5, 19)),
                // Of these pairs, it is the second that holds if any of some flags is set.
                code @ (2 | 3 | 8..) => Flow::Branch(by(5, 19), Some(code ^ 1)),
                code => Flow::Branch(by(5, 19), Some(code)),
            },
            _ if self.is(CBZ) => Flow::Branch(by(5, 19), None),
            _ if self.is(TBZ) => Flow::Branch(by(5, 14), None),
            _ if self.is(TO_REGISTER) => {
                [Flow::ComputedJump, Flow::Call(None), Flow::Return, Flow::Trap][self.bits(21, 2) as usize]
            }
            _ => Flow::Next,
        }
    }

    /// Follows `arch/arm64/kernel/probes/decode-insn.c`, whose refusal goes unseen when a file is mapped after the attaching.
    fn is_probeable(self) -> bool {
        let is_authenticated = self.is(TO_REGISTER) && self.bits(11, 1) == 1;
        let is_consistent_branch = self.is(B_COND) && self.bits(4, 1) == 1;
        let is_other_hint = self.is(HINT) && !STEPPABLE_HINTS.contains(&self.bits(5, 7));
        let refused = [UNDEFINED, EXCEPTION, MSR[0], MSR[1], LOAD_LITERAL, EXCLUSIVE, MEMORY_SEQUENCE];
        !(is_authenticated
            || is_consistent_branch
            || is_other_hint
            || refused.iter().any(|&class| self.is(class)))
    }

    /// What `adr` or `adrp` gives.
    fn relative_address(self, address: u64) -> Option<u64> {
        let distance = self.signed(5, 19) << 2 | i64::from(self.bits(29, 2));
        match () {
            _ if self.is(ADR) => Some(address.wrapping_add_signed(distance)),
            _ => self.is(ADRP).then(|| (address & !0xfff).wrapping_add_signed(distance << 12)),
        }
    }
}

fn words(code: &[u8]) -> impl Iterator<Item = Word> + Clone {
    code.as_chunks().0.iter().map(|bytes| Word(u32::from_le_bytes(*bytes)))
}

pub fn decode(bytes: &[u8], address: u64) -> Option<code::Instruction> {
    let mut later = words(bytes).take((LOOK_AHEAD / SIZE) as usize);
    let word = later.next().filter(|_| address.is_multiple_of(SIZE))?;
    let mut taken = word.relative_address(address);
    if word.is(ADRP) {
        let completes = |next: &Word| next.is(ADD_CONSTANT) && next.base() == word.target();
        let next = later.clone().find(|next| completes(next) || next.writes(word.target())).filter(completes);
        taken = taken.zip(next).map(|(page, next)| page.wrapping_add(next.bits(10, 12).into()));
    }
    let loads_stack_pointer = word.is(LOAD_WORD)
        && !matches!(word.base(), FRAME_POINTER | STACK_POINTER)
        && later.clone().take(2).any(|next| next.0 == ADD_CONSTANT.1 | word.target() << 5 | STACK_POINTER);
    // A breakpoint makes the store of an exclusive pair fail, so the program would try again for ever.
    let is_exclusive = later.find(|next| next.is(EXCLUSIVE)).is_some_and(|next| next.bits(22, 1) == 0);
    Some(code::Instruction {
        decoded: Decoded::Aarch64(Instruction { word, address, taken, loads_stack_pointer }),
        flow: word.flow(address),
        is_probeable: word.is_probeable() && !is_exclusive,
    })
}

/// The source and the target of everything that looks like a jump.
pub fn jumps(code: &[u8], address: u64) -> impl Iterator<Item = (u64, u64)> {
    let branches = (0..).zip(words(code)).filter(|(_, word)| word.is(BRANCH_OR_SYSTEM));
    branches.filter_map(move |(position, word)| {
        let source = address.wrapping_add(position * SIZE);
        if let Flow::Jump(to) | Flow::Branch(to, _) = word.flow(source) { Some((source, to)) } else { None }
    })
}

/// The addresses of the code that a signal handler returns to, with the instruction before it.
pub fn signal_returns(code: &[u8], address: u64) -> impl Iterator<Item = Range<u64>> {
    const MOVE_NUMBER: u32 = 0xd280_1168;
    let pairs = (0..).zip(words(code).zip(words(code).skip(1)));
    pairs.filter(|(_, (first, second))| first.0 == MOVE_NUMBER && second.0 == SVC.1).map(
        move |(position, _)| {
            let start = address.wrapping_add(position * SIZE);
            start.saturating_sub(SIZE)..start.saturating_add(2 * SIZE)
        },
    )
}

/// Where the kernel has saved a register, or with 32 the program counter, above the stack pointer at that code.
pub fn saved_for_signal(register: i32) -> i32 {
    const REGISTERS: i32 = 312;
    REGISTERS + 8 * register
}

impl Instruction {
    pub fn address(&self) -> u64 {
        self.address
    }

    pub fn end(&self) -> u64 {
        self.address.saturating_add(SIZE)
    }

    pub fn address_taken(&self) -> Option<u64> {
        self.taken
    }

    pub fn address_used(&self) -> Option<u64> {
        self.literal().map(|bytes| bytes.start)
    }

    pub fn literal(&self) -> Option<Range<u64>> {
        let start = self.address.wrapping_add_signed(self.word.signed(5, 19) * SIZE as i64);
        let size = match (self.word.bits(30, 2), self.word.bits(26, 1)) {
            (1, _) => 8,
            (2, 1) => 16,
            (3, _) => return None,
            _ => 4,
        };
        self.word.is(LOAD_LITERAL).then(|| start..start.saturating_add(size))
    }

    pub fn loads_stack_pointer(&self) -> bool {
        self.loads_stack_pointer
    }

    pub fn keeps_arguments(&self) -> bool {
        let is_scratch = self.word.bits(26, 1) == 1 || (9..=17).contains(&self.word.target());
        self.word.is(HINT) || self.word.is(LOAD_LITERAL) && is_scratch
    }

    pub fn origin<'a>(&self, mut earlier: impl Iterator<Item = &'a Instruction>) -> Origin {
        let mut writer_of = |mut register| loop {
            let writer = earlier.find(|each| each.word.writes(register))?;
            if !writer.word.is(MOVE) {
                return Some(writer);
            }
            register = writer.word.bits(16, 5);
        };
        let Some(&Instruction { word, .. }) = writer_of(self.word.base()) else { return Origin::Unknown };
        let mut address_in = |register| {
            let mut writer = writer_of(register)?;
            let mut low = 0;
            if writer.word.is(ADD_CONSTANT) {
                (low, writer) = (writer.word.bits(10, 12), writer_of(writer.word.base())?);
            }
            Some(writer.word.relative_address(writer.address)?.wrapping_add(low.into()))
        };
        match () {
            _ if word.is(ADD_REGISTER) => Some(Origin::Sum),
            _ if word.is(LOAD_INDEXED_WORD) => address_in(word.base()).map(Origin::Table),
            _ if word.is(LOAD_WORD) => address_in(word.base())
                .map(|page| Origin::Word(page.wrapping_add(8 * u64::from(word.bits(10, 12))))),
            _ => None,
        }
        .unwrap_or(Origin::Unknown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(code: &[u32]) -> Vec<code::Instruction> {
        let bytes: Vec<u8> = code.iter().flat_map(|word| word.to_le_bytes()).collect();
        (0..bytes.len()).step_by(4).map(|at| decode(&bytes[at..], 0x1000 + at as u64).unwrap()).collect()
    }

    #[test]
    fn a_stub_leads_to_its_word() {
        // adrp x16, 0x20000; ldr x17, [x16, #24]; add x16, x16, #24; br x17
        let code = decoded(&[0xf000_00f0, 0xf940_0e11, 0x9100_6210, 0xd61f_0220]);
        assert_eq!((code[0].address_taken(), code[3].flow), (Some(0x20018), Flow::ComputedJump));
        assert_eq!(code[3].origin(code[..3].iter().rev()), Origin::Word(0x20018));
    }

    #[test]
    fn no_breakpoint_goes_inside_an_exclusive_pair() {
        // paciasp; ldxr w0, [x1]; add w0, w0, #1; stxr w2, w0, [x1]; autiasp; ret; retaa
        let code = decoded(&[
            0xd503_233f,
            0x885f_7c20,
            0x1100_0400,
            0x8802_7c20,
            0xd503_23bf,
            0xd65f_03c0,
            0xd65f_0bff,
        ]);
        let probeable: Vec<_> = code.iter().map(|each| each.is_probeable).collect();
        assert_eq!(probeable, [true, false, false, false, false, true, false]);
        assert_eq!([code[5].flow, code[6].flow], [Flow::Return; 2]);
    }
}
