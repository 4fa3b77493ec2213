//! What the instructions of a [`Prologue`] do on x86-64.

use iced_x86::{InstructionInfoFactory, Mnemonic, OpKind, Register};

use super::{Instruction, is_write};
use crate::prologue::{Content, Prologue, UNKNOWN, narrowed};

/// In the order of DWARF's numbers. The vector registers follow the instruction pointer.
const NUMBERED: [Register; 16] = {
    use Register::{R8, R9, R10, R11, R12, R13, R14, R15, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP};
    [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15]
};

fn number(register: Register) -> Option<gimli::Register> {
    let whole = register.full_register();
    let vector = || whole.is_vector_register().then(|| NUMBERED.len() + 1 + whole.number());
    Some(gimli::Register(NUMBERED.iter().position(|&each| each == whole).or_else(vector)? as u16))
}

fn content(prologue: &Prologue, register: Register) -> Content {
    let is_high = matches!(register, Register::AH | Register::BH | Register::CH | Register::DH);
    number(register).filter(|_| !is_high).map_or(UNKNOWN, |number| prologue.content(number, register.size()))
}

/// That of the memory operand, if it is in the stack.
fn address(prologue: &Prologue, code: &iced_x86::Instruction) -> Option<i64> {
    match content(prologue, code.memory_base()) {
        Content::Address(base) if code.memory_index() == Register::None => {
            base.checked_add(code.memory_displacement64() as i64)
        }
        _ => None,
    }
}

pub fn step(prologue: &mut Prologue, instruction: &Instruction) {
    use Mnemonic::{
        Add, And, Lea, Mov, Movaps, Movd, Movq, Movsd, Movss, Movsx, Movsxd, Movups, Movzx, Push, Sub,
    };
    let (code, end) = (&instruction.0, instruction.end());
    let (address, size) = (address(prologue, code), code.memory_size().size());
    let target = (code.op0_kind() == OpKind::Register).then(|| code.op0_register());
    let constant = code.try_immediate(1).ok().map(|constant| constant as i64);
    let result = match (code.mnemonic(), target.map(|target| content(prologue, target)), constant) {
        (Push, pushed, _) => {
            if let top @ Content::Address(address) = content(prologue, Register::RSP).plus(-8) {
                prologue.store(address, 8, pushed.unwrap_or(UNKNOWN), end);
                prologue.set(gimli::X86_64::RSP, top);
            }
            return;
        }
        (Mov | Movzx | Movsx | Movsxd | Movd | Movq | Movss | Movsd | Movaps | Movups, ..) => {
            match (code.op1_kind(), address) {
                (OpKind::Register, _) => content(prologue, code.op1_register()),
                (OpKind::Memory, Some(address)) => prologue.load(address, size),
                _ => UNKNOWN,
            }
        }
        (Lea, ..) => address.map_or(UNKNOWN, Content::Address),
        (Sub, Some(address), Some(less)) => address.plus(less.saturating_neg()),
        (Add, Some(address), Some(more)) => address.plus(more),
        // LLVM tidies a `bool` so before it stores it.
        (And, Some(flag @ Content::Copy(_, 1)), Some(1)) => flag,
        _ => UNKNOWN,
    };
    let mut factory = InstructionInfoFactory::new();
    let effects = factory.info(code);
    if let Some(start) = address.filter(|_| effects.used_memory().iter().any(|used| is_write(used.access())))
    {
        prologue.store(start, size, result, end);
    }
    for written in effects.used_registers().iter().filter(|used| is_write(used.access())) {
        let own = target.filter(|target| target.full_register() == written.register().full_register());
        if let Some(number) = number(written.register()) {
            prologue.set(number, own.map_or(UNKNOWN, |target| narrowed(result, target.size())));
        }
    }
}
