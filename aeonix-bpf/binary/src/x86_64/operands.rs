//! A USDT's operand in the GNU assembler's syntax for x86: `%rdi`, `$-7` or `name+8(%rax, %rcx, 4)`.

use crate::operands::{Argument, Distance, NO_REGISTER, UNKNOWN, UNSEEN, number, sum};

/// The words of `struct pt_regs`, without the letters that give a size. One that no operand can name is empty.
const NAMES: [&str; 20] = [
    "15", "14", "13", "12", "bp", "bx", "11", "10", "9", "8", "ax", "cx", "dx", "si", "di", "", "ip", "", "",
    "sp",
];

/// The offset of the instruction pointer, which holds the USDT's own address when a probe runs.
const HERE: i64 = 16 * 8;

pub fn parse(
    operand: &str,
    mut argument: Argument,
    distance: &Distance<'_>,
) -> Result<Argument, &'static str> {
    argument.is_in_memory = !operand.starts_with(['%', '$']);
    if operand.contains([':', '@']) {
        return Err("which lies in thread-local storage or behind a table of the linker's");
    }
    if operand.starts_with('%') {
        return Ok(Argument { base: register(operand)?, ..argument });
    }

    let (terms, registers) =
        operand.strip_suffix(')').and_then(|all| all.split_once('(')).unwrap_or((operand, ""));
    let mut registers = registers.split(',');
    for slot in [&mut argument.base, &mut argument.index] {
        *slot = registers.next().filter(|name| !name.is_empty()).map_or(Ok(NO_REGISTER), register)?;
    }
    argument.scale = registers.next().map_or(Some(1), number).ok_or(UNKNOWN)?;
    let has_symbol;
    (argument.displacement, has_symbol) = sum(terms.trim_start_matches('$'), distance)?;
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

/// The offset in `struct pt_regs`.
fn register(name: &str) -> Result<i64, &'static str> {
    let name = name.strip_prefix('%').ok_or(UNSEEN)?;
    let (plain, byte) = match name.as_bytes() {
        [b'r', b'0'..=b'9', ..] => (name[1..].trim_end_matches(['d', 'w', 'b', 'l']).to_owned(), 0),
        &[letter @ b'a'..=b'd', half @ (b'l' | b'h')] => {
            (format!("{}x", letter as char), i64::from(half == b'h'))
        }
        [b'r' | b'e', _, _] => (name[1..].to_owned(), 0),
        _ => (name.trim_end_matches('l').to_owned(), 0),
    };
    let position = NAMES.iter().position(|known| !known.is_empty() && *known == plain).ok_or(UNSEEN)?;
    Ok(position as i64 * 8 + byte)
}
