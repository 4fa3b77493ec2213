//! Reads where a USDT's arguments are. A note gives each as `SIZE@OPERAND`, in the assembler's syntax.

use aeonix_format::marker;

use crate::code::InstructionSet;
use crate::{aarch64, x86_64};

pub const NO_REGISTER: i64 = -1;

/// Clauses about an operand.
pub const UNKNOWN: &str = "which is no register, constant or plain address";
pub const UNSEEN: &str = "which is not among the general registers that a probe sees";

/// Gives how far a symbol lies after the USDT, or a clause on why that is not known.
pub type Distance<'a> = dyn Fn(&str) -> Result<i64, &'static str> + 'a;

/// The words of [`marker`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Argument {
    pub bytes: u8,
    pub is_signed: bool,
    pub is_in_memory: bool,
    pub base: i64,
    pub index: i64,
    pub scale: i64,
    pub displacement: i64,
}

impl Argument {
    pub fn parse_all(
        text: &str,
        set: InstructionSet,
        distance: &Distance<'_>,
    ) -> Vec<Result<Argument, String>> {
        // Some assemblers put a space after each comma, and old notes have a colon for no arguments.
        let text = text.replace(", ", ",").replace(",lsl ", ",lsl").replace("xtw ", "xtw");
        let parse =
            |one| Argument::parse(one, set, distance).map_err(|reason| format!("it is `{one}`, {reason}"));
        text.split_whitespace().filter(|&one| one != ":").map(parse).collect()
    }

    pub fn type_name(&self) -> String {
        format!("{}{}", if self.is_signed { 'i' } else { 'u' }, self.bytes * 8)
    }

    pub fn write(&self, entry: &mut [u8]) {
        for (offset, word) in [
            (marker::BYTES, self.bytes.into()),
            (marker::SIGNED, self.is_signed.into()),
            (marker::IN_MEMORY, self.is_in_memory.into()),
            (marker::BASE, self.base),
            (marker::INDEX, self.index),
            (marker::SCALE, self.scale),
            (marker::DISPLACEMENT, self.displacement),
        ] {
            entry[offset as usize..][..8].copy_from_slice(&i64::to_le_bytes(word));
        }
    }

    fn parse(text: &str, set: InstructionSet, distance: &Distance<'_>) -> Result<Argument, &'static str> {
        // A floating-point number, marked `f`, reads as its bits.
        let (size, operand) = match text.split_once('@') {
            Some((size, operand)) => {
                (size.trim_end_matches('f').parse::<i8>().map_err(|_| UNKNOWN)?, operand)
            }
            None => (if set == InstructionSet::X86 { 4 } else { 8 }, text),
        };
        if !matches!(size.unsigned_abs(), 1 | 2 | 4 | 8) {
            return Err("whose size is not that of an integer");
        }
        let argument = Argument {
            bytes: size.unsigned_abs(),
            is_signed: size < 0,
            is_in_memory: false,
            base: NO_REGISTER,
            index: NO_REGISTER,
            scale: 1,
            displacement: 0,
        };
        match set {
            InstructionSet::Aarch64 => aarch64::operands::parse(operand, argument, distance),
            InstructionSet::X86 | InstructionSet::X86_64 => {
                x86_64::operands::parse(operand, argument, distance)
            }
        }
    }
}

/// Adds up numbers and at most one symbol, which counts from the USDT. It also tells whether there was one.
pub fn sum(text: &str, distance: &Distance<'_>) -> Result<(i64, bool), &'static str> {
    let (mut sum, mut has_symbol) = (0_i64, false);
    for term in text.replace('-', "+-").split('+').filter(|term| !term.is_empty()) {
        let is_name = term.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.".contains(letter));
        sum = sum.wrapping_add(match number(term) {
            Some(value) => value,
            None if is_name && !std::mem::replace(&mut has_symbol, true) => distance(term)?,
            None => return Err(UNKNOWN),
        });
    }
    Ok((sum, has_symbol))
}

pub fn number(text: &str) -> Option<i64> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let magnitude = match digits.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => u64::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }),
    };
    Some((magnitude.ok()? as i64).wrapping_mul(sign))
}
