//! Instructions, as far as the rest of this crate needs them. Each instruction set has a module behind this one.

use std::ops::Range;

use aeonix_format::Architecture;
use object::elf;

use crate::{aarch64, x86_64};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum InstructionSet {
    X86,
    #[default]
    X86_64,
    Aarch64,
}

/// What an instruction does to the flow of control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    /// A no-op, which also serves as padding.
    Padding,
    /// It may never come back. The target is known if it is direct.
    Call(Option<u64>),
    Jump(u64),
    /// With its [condition code](aeonix_format::arch::Branches), unless the flags do not decide it.
    Branch(u64, Option<u8>),
    /// Through the word at this address.
    JumpThrough(u64),
    /// Through a register, or a word that a register points to.
    ComputedJump,
    Return,
    Trap,
}

/// Where the target of a [`Flow::ComputedJump`] comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A table of addresses, here.
    Table(u64),
    /// The word at this address.
    Word(u64),
    /// A sum, as with a table of distances.
    Sum,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    pub decoded: Decoded,
    pub flow: Flow,
    /// Whether the kernel takes a breakpoint there, and then runs the instruction faithfully.
    pub is_probeable: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Decoded {
    X86(x86_64::Instruction),
    Aarch64(aarch64::Instruction),
}

/// The dynamic relocations that put an address of code into a word.
pub enum Relocation {
    Relative,
    Indirect,
    Symbol,
}

impl InstructionSet {
    pub fn of(machine: u16) -> Option<InstructionSet> {
        match machine {
            elf::EM_386 => Some(InstructionSet::X86),
            elf::EM_X86_64 => Some(InstructionSet::X86_64),
            elf::EM_AARCH64 => Some(InstructionSet::Aarch64),
            _ => None,
        }
    }

    pub fn architecture(self) -> Architecture {
        if self == InstructionSet::Aarch64 { Architecture::Aarch64 } else { Architecture::X86_64 }
    }

    /// Decodes the instruction with which the bytes start. It looks at no more than [`Self::reach`] of them.
    pub fn decode(self, bytes: &[u8], address: u64) -> Option<Instruction> {
        match self {
            InstructionSet::Aarch64 => aarch64::decode(bytes, address),
            _ => x86_64::decode(bytes, address, self == InstructionSet::X86_64),
        }
    }

    pub fn reach(self) -> u64 {
        if self == InstructionSet::Aarch64 { aarch64::LOOK_AHEAD } else { x86_64::LONGEST_INSTRUCTION }
    }

    /// The source and the target of everything that looks like a jump, but for the short ones.
    pub fn long_jumps(self, code: &[u8], address: u64, visit: impl FnMut((u64, u64))) {
        match self {
            InstructionSet::Aarch64 => aarch64::jumps(code, address).for_each(visit),
            _ => x86_64::long_jumps(code, address).for_each(visit),
        }
    }

    /// How far those reach, from their own start.
    pub fn short_jump_reach(self) -> u64 {
        if self == InstructionSet::Aarch64 { 0 } else { x86_64::SHORT_JUMP_REACH }
    }

    /// Whether all instructions have one size, so that decoding from anywhere finds no false ones among them.
    pub fn is_aligned(self) -> bool {
        self == InstructionSet::Aarch64
    }

    /// The register and the offset that give the canonical frame address at a function's first instruction.
    pub fn frame_at_entry(self) -> (gimli::Register, i64) {
        match self {
            InstructionSet::X86 => (gimli::X86::ESP, 4),
            InstructionSet::X86_64 => (gimli::X86_64::RSP, 8),
            InstructionSet::Aarch64 => (gimli::AArch64::SP, 0),
        }
    }

    /// Whose call frame instructions it has beside DWARF's own.
    pub fn vendor(self) -> gimli::Vendor {
        if self == InstructionSet::Aarch64 { gimli::Vendor::AArch64 } else { gimli::Vendor::Default }
    }

    pub fn relocation(self, kind: u32) -> Option<Relocation> {
        use InstructionSet::{Aarch64, X86, X86_64};
        Some(match (self, kind) {
            (X86, elf::R_386_RELATIVE)
            | (X86_64, elf::R_X86_64_RELATIVE)
            | (Aarch64, elf::R_AARCH64_RELATIVE) => Relocation::Relative,
            (X86, elf::R_386_IRELATIVE)
            | (X86_64, elf::R_X86_64_IRELATIVE)
            | (Aarch64, elf::R_AARCH64_IRELATIVE) => Relocation::Indirect,
            (X86, elf::R_386_GLOB_DAT | elf::R_386_JMP_SLOT)
            | (X86_64, elf::R_X86_64_GLOB_DAT | elf::R_X86_64_JUMP_SLOT)
            | (Aarch64, elf::R_AARCH64_GLOB_DAT | elf::R_AARCH64_JUMP_SLOT) => Relocation::Symbol,
            _ => return None,
        })
    }
}

/// Asks whichever instruction it is.
macro_rules! ask {
    ($self:ident.$method:ident()) => {
        match &$self.decoded {
            Decoded::X86(own) => own.$method(),
            Decoded::Aarch64(own) => own.$method(),
        }
    };
}

impl Instruction {
    pub fn address(&self) -> u64 {
        ask!(self.address())
    }

    pub fn end(&self) -> u64 {
        ask!(self.end())
    }

    /// A fixed address that it computes, or begins to, without reading there.
    pub fn address_taken(&self) -> Option<u64> {
        ask!(self.address_taken())
    }

    /// A fixed address that it reads or writes.
    pub fn address_used(&self) -> Option<u64> {
        ask!(self.address_used()).filter(|_| self.flow == Flow::Next)
    }

    /// The fixed address of an array that it indexes.
    pub fn array(&self) -> Option<u64> {
        if let Decoded::X86(own) = &self.decoded { own.array() } else { None }
    }

    /// The constant that it loads from among the code.
    pub fn literal(&self) -> Option<Range<u64>> {
        if let Decoded::Aarch64(own) = &self.decoded { own.literal() } else { None }
    }

    /// Whether it loads the stack pointer from memory, as a switch between coroutines does.
    pub fn loads_stack_pointer(&self) -> bool {
        ask!(self.loads_stack_pointer())
    }

    /// Whether a hook would see the same arguments, stack and memory after it as before.
    pub fn keeps_arguments(&self) -> bool {
        matches!(self.flow, Flow::Next | Flow::Padding) && ask!(self.keeps_arguments())
    }

    /// For a [`Flow::ComputedJump`], given the instructions that lie before it, the nearest first.
    pub fn origin<'a>(&self, earlier: impl Iterator<Item = &'a Instruction>) -> Origin {
        let earlier = earlier.map(|each| &each.decoded);
        match &self.decoded {
            Decoded::X86(own) => own.origin(
                earlier.map_while(|each| if let Decoded::X86(each) = each { Some(each) } else { None }),
            ),
            Decoded::Aarch64(own) => own.origin(
                earlier.map_while(|each| if let Decoded::Aarch64(each) = each { Some(each) } else { None }),
            ),
        }
    }
}
