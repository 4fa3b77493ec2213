//! One instruction as text, in the syntax of `llvm-objdump`.

use std::fmt::{self, Display, Formatter};

use super::{Alu, Atomic, Condition, Instruction, Register, Size, Source};

/// One slot on its own, so each half of a wide load shows only its own 32 bits.
impl Display for Instruction {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Instruction::Alu { operation, destination, source } => {
                write_alu(out, 'r', operation, destination, source)
            }
            Instruction::Alu32 { operation, destination, source } => {
                write_alu(out, 'w', operation, destination, source)
            }
            Instruction::WideLow { destination, low } => write!(out, "{destination} = {} ll", low as u32),
            Instruction::WideHigh { high } => write!(out, "(high half {high:#x})"),
            Instruction::Load { size, destination, base, offset } => {
                write!(out, "{destination} = {}", memory(size, base, offset))
            }
            Instruction::Store { size, base, offset, source } => {
                write!(out, "{} = {source}", memory(size, base, offset))
            }
            Instruction::Atomic { operation, base, offset, source } => {
                let address = address(base, offset);
                let operator = match operation {
                    Atomic::Add => "+=",
                    Atomic::Or => "|=",
                    Atomic::And => "&=",
                    Atomic::Xor => "^=",
                    Atomic::FetchAdd => {
                        return write!(out, "{source} = atomic_fetch_add((u64 *)({address}), {source})");
                    }
                    Atomic::Exchange => return write!(out, "{source} = xchg_64({address}, {source})"),
                    Atomic::CompareExchange => {
                        return write!(out, "r0 = cmpxchg_64({address}, r0, {source})");
                    }
                };
                write!(out, "lock {} {operator} {source}", memory(Size::Bits64, base, offset))
            }
            Instruction::Jump { offset } => write!(out, "goto {offset:+}"),
            Instruction::Branch { condition, left, right, offset } => {
                write!(out, "if {left} {condition} {right} goto {offset:+}")
            }
            Instruction::CallHelper(helper) => write!(out, "call {}", helper as i32),
            Instruction::CallRoutine => write!(out, "call -1"),
            Instruction::Exit => write!(out, "exit"),
        }
    }
}

/// Registers start with `prefix`: `r` for all 64 bits, `w` for the low half.
fn write_alu(
    out: &mut Formatter,
    prefix: char,
    operation: Alu,
    Register(destination): Register,
    source: Source,
) -> fmt::Result {
    let operator = match operation {
        Alu::Add => "+=",
        Alu::Subtract => "-=",
        Alu::Multiply => "*=",
        Alu::Divide => "/=",
        Alu::Or => "|=",
        Alu::And => "&=",
        Alu::ShiftLeft => "<<=",
        Alu::ShiftRight => ">>=",
        Alu::Remainder => "%=",
        Alu::Xor => "^=",
        Alu::Move => "=",
        Alu::ShiftRightSigned => "s>>=",
        Alu::Negate => return write!(out, "{prefix}{destination} = -{prefix}{destination}"),
    };
    match source {
        Source::Register(Register(source)) => {
            write!(out, "{prefix}{destination} {operator} {prefix}{source}")
        }
        Source::Immediate(immediate) => write!(out, "{prefix}{destination} {operator} {immediate}"),
    }
}

fn address(base: Register, offset: i16) -> impl Display {
    let sign = if offset < 0 { '-' } else { '+' };
    fmt::from_fn(move |out| write!(out, "{base} {sign} {}", offset.unsigned_abs()))
}

fn memory(size: Size, base: Register, offset: i16) -> impl Display {
    let bits = match size {
        Size::Bits8 => 8,
        Size::Bits16 => 16,
        Size::Bits32 => 32,
        Size::Bits64 => 64,
    };
    fmt::from_fn(move |out| write!(out, "*(u{bits} *)({})", address(base, offset)))
}

impl Display for Register {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "r{}", self.0)
    }
}

impl Display for Source {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Source::Register(register) => register.fmt(out),
            Source::Immediate(immediate) => immediate.fmt(out),
        }
    }
}

impl Display for Condition {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(match self {
            Condition::Equal => "==",
            Condition::NotEqual => "!=",
            Condition::Above => ">",
            Condition::AboveOrEqual => ">=",
            Condition::Below => "<",
            Condition::BelowOrEqual => "<=",
            Condition::Greater => "s>",
            Condition::GreaterOrEqual => "s>=",
            Condition::Less => "s<",
            Condition::LessOrEqual => "s<=",
        })
    }
}
