//! Follows a function's first instructions, to see which argument each slot of its frame gets.
//!
//! Unoptimised code describes a parameter only by its slot, which is still empty when a call starts. What the code moves
//! there says where it is until then, in any language and calling convention.

use std::ops::Range;

use iced_x86::{InstructionInfoFactory, Mnemonic, OpKind, Register};
use rustc_hash::FxHashMap;

use super::{Flow, Instruction, is_write};
use crate::Image;
use crate::body::Part;

const LONGEST: usize = 256;

/// In the order of DWARF's numbers. The vector registers follow the instruction pointer.
const NUMBERED: [Register; 16] = {
    use Register::{R8, R9, R10, R11, R12, R13, R14, R15, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP};
    [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15]
};

/// Where a value was at the function's first instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Register(gimli::Register),
    /// At this distance from the canonical frame address.
    Stack(i64),
    Unknown,
}

#[derive(Clone, Copy)]
enum Content {
    /// That many low bytes of a value.
    Copy(Origin, usize),
    /// An address, by its distance from the canonical frame address.
    Address(i64),
}

const UNKNOWN: Content = Content::Copy(Origin::Unknown, 0);

pub struct Store {
    /// The address after the instruction.
    pub end: u64,
    pub origin: Origin,
    /// How far into the stored value the wanted bytes are.
    pub inside: u64,
}

/// The instructions up to the first jump, call or label.
pub struct Prologue {
    addresses: Range<u64>,
    registers: FxHashMap<Register, Content>,
    /// In order: the bytes, by their distance from the canonical frame address, what they got, and the next address.
    stores: Vec<(Range<i64>, Content, u64)>,
}

impl Prologue {
    pub fn follow(image: &Image, entry: u64) -> Prologue {
        let registers = [(Register::RSP, Content::Address(-8))].into_iter().collect();
        let mut prologue = Prologue { addresses: entry..entry, registers, stores: Vec::new() };
        let (part, body) = (Part::read(image, entry), image.body(entry).ok());
        for instruction in part.iter().flat_map(|part| part.run_from(entry)).take(LONGEST) {
            let is_label = body.as_ref().is_some_and(|body| body.labels.contains(&instruction.address()));
            if is_label || !matches!(instruction.flow, Flow::Next | Flow::Padding) {
                break;
            }
            prologue.step(&instruction);
            prologue.addresses.end = instruction.end();
        }
        prologue
    }

    pub fn holds(&self, address: u64) -> bool {
        address == self.addresses.start || self.addresses.contains(&address)
    }

    /// The first instruction at which each argument that the prologue saves has been saved.
    pub fn end_of_saving(&self) -> u64 {
        let saves = self
            .stores
            .iter()
            .filter(|(_, content, _)| matches!(content, Content::Copy(Origin::Register(_), _)));
        saves.map(|&(.., end)| end).max().unwrap_or(self.addresses.start)
    }

    pub fn first_store(&self, start: i64, size: u8) -> Option<Store> {
        let end = start.checked_add(size.max(1).into())?;
        let (bytes, content, next) =
            self.stores.iter().find(|(bytes, ..)| bytes.start < end && start < bytes.end)?;
        let inside = start.wrapping_sub(bytes.start) as u64;
        let origin = match *content {
            Content::Copy(origin, valid) if bytes.start <= start && end - bytes.start <= valid as i64 => {
                origin
            }
            _ => Origin::Unknown,
        };
        Some(Store { end: *next, origin, inside })
    }

    fn content(&self, register: Register) -> Content {
        let whole = register.full_register();
        let number = match NUMBERED.iter().position(|&each| each == whole) {
            _ if matches!(register, Register::AH | Register::BH | Register::CH | Register::DH) => {
                return UNKNOWN;
            }
            Some(number) => number,
            None => NUMBERED.len() + 1 + whole.number(),
        };
        let first = Content::Copy(Origin::Register(gimli::Register(number as u16)), whole.size());
        narrowed(self.registers.get(&whole).copied().unwrap_or(first), register.size())
    }

    /// That of the memory operand, if it is in the stack.
    fn address(&self, code: &iced_x86::Instruction) -> Option<i64> {
        match self.registers.get(&code.memory_base()) {
            Some(Content::Address(base)) if code.memory_index() == Register::None => {
                base.checked_add(code.memory_displacement64() as i64)
            }
            _ => None,
        }
    }

    fn source(&self, code: &iced_x86::Instruction) -> Content {
        let size = code.memory_size().size();
        match (code.op1_kind(), self.address(code)) {
            (OpKind::Register, _) => self.content(code.op1_register()),
            (OpKind::Memory, Some(address)) => {
                let overlaps = |bytes: &Range<i64>| {
                    bytes.start < address.saturating_add(size as i64) && address < bytes.end
                };
                match self.stores.iter().rfind(|(bytes, ..)| overlaps(bytes)) {
                    Some((bytes, content, _)) if bytes.start == address => narrowed(*content, size),
                    None if address >= 0 => Content::Copy(Origin::Stack(address), size),
                    _ => UNKNOWN,
                }
            }
            _ => UNKNOWN,
        }
    }

    fn step(&mut self, instruction: &Instruction) {
        use Mnemonic::{
            Add, And, Lea, Mov, Movaps, Movd, Movq, Movsd, Movss, Movsx, Movsxd, Movups, Movzx, Push, Sub,
        };
        let code = &instruction.inner;
        let target = (code.op0_kind() == OpKind::Register).then(|| code.op0_register());
        let constant = code.try_immediate(1).ok().map(|constant| constant as i64);
        let result = match (code.mnemonic(), target.map(|target| self.content(target)), constant) {
            (Push, pushed, _) => {
                if let Content::Address(top) = self.content(Register::RSP) {
                    let below = top.saturating_sub(8);
                    self.stores.push((below..top, pushed.unwrap_or(UNKNOWN), instruction.end()));
                    self.registers.insert(Register::RSP, Content::Address(below));
                }
                return;
            }
            (Mov | Movzx | Movsx | Movsxd | Movd | Movq | Movss | Movsd | Movaps | Movups, ..) => {
                self.source(code)
            }
            (Lea, ..) => self.address(code).map_or(UNKNOWN, Content::Address),
            (Sub, Some(Content::Address(address)), Some(less)) => {
                Content::Address(address.saturating_sub(less))
            }
            (Add, Some(Content::Address(address)), Some(more)) => {
                Content::Address(address.saturating_add(more))
            }
            // LLVM tidies a `bool` so before it stores it.
            (And, Some(flag @ Content::Copy(_, 1)), Some(1)) => flag,
            _ => UNKNOWN,
        };
        let mut factory = InstructionInfoFactory::new();
        let effects = factory.info(code);
        if let Some(start) =
            self.address(code).filter(|_| effects.used_memory().iter().any(|used| is_write(used.access())))
        {
            let size = code.memory_size().size();
            self.stores.push((
                start..start.saturating_add(size as i64),
                narrowed(result, size),
                instruction.end(),
            ));
        }
        for written in effects.used_registers().iter().filter(|used| is_write(used.access())) {
            let whole = written.register().full_register();
            let own = target.filter(|target| target.full_register() == whole);
            self.registers.insert(whole, own.map_or(UNKNOWN, |target| narrowed(result, target.size())));
        }
    }
}

fn narrowed(content: Content, size: usize) -> Content {
    match content {
        Content::Copy(origin, valid) => Content::Copy(origin, valid.min(size)),
        Content::Address(_) if size >= 8 => content,
        Content::Address(_) => UNKNOWN,
    }
}
