//! A USDT's operand in arm64's syntax: `x1`, `-7`, `[sp, 16]`, `[x0, x1, lsl 2]` or `[x0, #:lo12:name]`.

use crate::operands::{Argument, Distance, UNKNOWN, UNSEEN, number, sum};

/// The offset of the program counter, which holds the USDT's own address when a probe runs.
const HERE: i64 = 32 * 8;

/// The spaces have been taken out.
pub fn parse(operand: &str, argument: Argument, distance: &Distance<'_>) -> Result<Argument, &'static str> {
    let constant = |text: &str| number(text.trim_start_matches('#'));
    let Some(address) = operand.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else {
        return Ok(match constant(operand) {
            Some(displacement) => Argument { displacement, ..argument },
            None if matches!(operand, "xzr" | "wzr") => argument,
            None => Argument { base: register(operand)?, ..argument },
        });
    };
    let parts: Vec<&str> = address.split(',').collect();
    let argument = Argument { is_in_memory: true, base: register(parts[0])?, ..argument };
    let index = |name: &str| if name.starts_with('x') { register(name) } else { Err(UNKNOWN) };
    Ok(match parts[1..] {
        [] => argument,
        [offset] if let Some(displacement) = constant(offset) => Argument { displacement, ..argument },
        // The register has only the symbol's page.
        [low] if let Some(terms) = low.trim_start_matches('#').strip_prefix(":lo12:") => {
            match sum(terms, distance)? {
                (displacement, true) => Argument { base: HERE, displacement, ..argument },
                _ => return Err(UNKNOWN),
            }
        }
        [name] => Argument { index: index(name)?, ..argument },
        [name, shift] if let Some(shift @ 0..=3) = shift.strip_prefix("lsl").and_then(constant) => {
            Argument { index: index(name)?, scale: 1 << shift, ..argument }
        }
        _ => return Err(UNKNOWN),
    })
}

/// The offset in `struct pt_regs`.
fn register(name: &str) -> Result<i64, &'static str> {
    let numbered = || name.strip_prefix(['x', 'w'])?.parse::<u8>().ok().filter(|&number| number < 31);
    (name == "sp").then_some(31).or_else(numbered).map(|number| i64::from(number) * 8).ok_or(UNSEEN)
}
