//! Reads where a USDT's arguments are. A note gives each as `SIZE@OPERAND`, in the GNU assembler's syntax.

use aeonix_format::{Architecture, marker};

/// The offset of the instruction pointer, which holds the USDT's own address when a probe runs.
const HERE: i64 = 16 * 8;
const NO_REGISTER: i64 = -1;

/// Gives how far a symbol lies after the USDT, or a clause on why that is not known.
type Distance<'a> = dyn Fn(&str) -> Result<i64, &'static str> + 'a;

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
    pub fn parse_all(text: &str, word_size: u8, distance: &Distance<'_>) -> Vec<Result<Argument, String>> {
        // Some assemblers put a space after each comma, and old notes have a colon for no arguments.
        let text = text.replace(", ", ",");
        let parse = |one| {
            Argument::parse(one, word_size, distance).map_err(|reason| format!("it is `{one}`, {reason}"))
        };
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

    fn parse(text: &str, word_size: u8, distance: &Distance<'_>) -> Result<Argument, &'static str> {
        const UNKNOWN: &str = "which is no register, constant or plain address";
        // A floating-point number, marked `f`, reads as its bits.
        let (size, operand) = match text.split_once('@') {
            Some((size, operand)) => {
                (size.trim_end_matches('f').parse::<i8>().map_err(|_| UNKNOWN)?, operand)
            }
            None => (word_size as i8, text),
        };
        if !matches!(size.unsigned_abs(), 1 | 2 | 4 | 8) {
            return Err("whose size is not that of an integer");
        }
        let mut argument = Argument {
            bytes: size.unsigned_abs(),
            is_signed: size < 0,
            is_in_memory: !operand.starts_with(['%', '$']),
            base: NO_REGISTER,
            index: NO_REGISTER,
            scale: 1,
            displacement: 0,
        };
        if operand.contains([':', '@']) {
            return Err("which lies in thread-local storage or behind a table of the linker's");
        }
        if operand.starts_with('%') {
            return Ok(Argument { base: register(operand)?, ..argument });
        }

        let (sum, registers) =
            operand.strip_suffix(')').and_then(|all| all.split_once('(')).unwrap_or((operand, ""));
        let mut registers = registers.split(',');
        for slot in [&mut argument.base, &mut argument.index] {
            *slot = registers.next().filter(|name| !name.is_empty()).map_or(Ok(NO_REGISTER), register)?;
        }
        argument.scale = registers.next().map_or(Some(1), number).ok_or(UNKNOWN)?;

        let mut has_symbol = false;
        let sum = sum.trim_start_matches('$').replace('-', "+-");
        for term in sum.split('+').filter(|term| !term.is_empty()) {
            let is_name = term.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.".contains(letter));
            let value = match number(term) {
                Some(value) => value,
                None if is_name && !std::mem::replace(&mut has_symbol, true) => distance(term)?,
                None => return Err(UNKNOWN),
            };
            argument.displacement = argument.displacement.wrapping_add(value);
        }
        // A symbol is found from the USDT's own address, wherever the file is loaded.
        match (has_symbol, argument.base, argument.index) {
            (false, HERE, _) => Err(UNKNOWN),
            (false, _, _) if operand.is_empty() => Err(UNKNOWN),
            (false, _, _) => Ok(argument),
            (true, NO_REGISTER | HERE, _) => Ok(Argument { base: HERE, ..argument }),
            (true, base, NO_REGISTER) => Ok(Argument { base: HERE, index: base, scale: 1, ..argument }),
            (true, _, _) => Err("which adds two registers to a symbol"),
        }
    }
}

/// The offset in `struct pt_regs`.
fn register(name: &str) -> Result<i64, &'static str> {
    const UNSEEN: &str = "which is not among the general registers that a probe sees";
    let name = name.strip_prefix('%').ok_or(UNSEEN)?;
    let (plain, byte) = match name.as_bytes() {
        [b'r', b'0'..=b'9', ..] => (name[1..].trim_end_matches(['d', 'w', 'b', 'l']).to_owned(), 0),
        &[letter @ b'a'..=b'd', half @ (b'l' | b'h')] => {
            (format!("{}x", letter as char), i64::from(half == b'h'))
        }
        [b'r' | b'e', _, _] => (name[1..].to_owned(), 0),
        _ => (name.trim_end_matches('l').to_owned(), 0),
    };
    let position = Architecture::X86_64
        .abi()
        .registers
        .names
        .iter()
        .position(|known| !known.is_empty() && *known == plain)
        .ok_or(UNSEEN)?;
    Ok(position as i64 * 8 + byte)
}

fn number(text: &str) -> Option<i64> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let magnitude = match digits.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => u64::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }),
    };
    Some((magnitude.ok()? as i64).wrapping_mul(sign))
}
