//! What is true of x86 code alone: its instructions, and which of them the kernel can probe.

pub mod operands;
pub mod prologue;

use std::io::BufRead;

use iced_x86::{
    Decoder, DecoderOptions, EncodingKind, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};

use crate::code::{self, Decoded, Flow, Origin};

pub const LONGEST_INSTRUCTION: u64 = 15;

/// How far a jump with a one-byte distance reaches, from its own start.
pub const SHORT_JUMP_REACH: u64 = 130;

/// The one-byte opcodes that the kernel takes no breakpoint on.
const REFUSED_OPCODES: &[u8] = &[
    0x06, 0x07, 0x0e, 0x16, 0x17, 0x1e, 0x1f, 0x27, 0x2f, 0x37, 0x3f, 0x60, 0x61, 0x62, 0x6c, 0x6d, 0x6e,
    0x6f, 0x82, 0x8e, 0x9a, 0xcc, 0xcd, 0xce, 0xcf, 0xd4, 0xd5, 0xd6, 0xe4, 0xe5, 0xe6, 0xe7, 0xea, 0xec,
    0xed, 0xee, 0xef, 0xf1, 0xf4, 0xfa, 0xfb,
];

#[derive(Clone, Copy, Debug)]
pub struct Instruction(iced_x86::Instruction);

/// Decodes the instruction with which the bytes start.
pub fn decode(bytes: &[u8], address: u64, is_long_mode: bool) -> Option<code::Instruction> {
    // The decoder computes with pointers, which must not lie across a multiple of 4 GiB.
    #[repr(align(16))]
    struct Aligned([u8; 16]);
    let (mut copy, length) = (Aligned([0; 16]), bytes.len().min(LONGEST_INSTRUCTION as usize));
    copy.0[..length].copy_from_slice(&bytes[..length]);
    let bits = if is_long_mode { 64 } else { 32 };
    let inner = Decoder::try_with_ip(bits, &copy.0[..length], address, DecoderOptions::NONE).ok()?.decode();
    let direct = (inner.near_branch_target() != 0).then(|| inner.near_branch_target());
    let flow = match (inner.flow_control(), direct) {
        _ if inner.is_invalid() => return None,
        _ if inner.mnemonic() == Mnemonic::Nop => Flow::Padding,
        _ if matches!(inner.mnemonic(), Mnemonic::Hlt | Mnemonic::Int3) => Flow::Trap,
        (FlowControl::Call | FlowControl::IndirectCall | FlowControl::Interrupt, _) => Flow::Call(direct),
        (FlowControl::UnconditionalBranch, Some(target)) => Flow::Jump(target),
        (FlowControl::ConditionalBranch | FlowControl::XbeginXabortXend, Some(target)) => {
            // The decoder numbers the conditions in the processor's order, from 1.
            Flow::Branch(target, inner.is_jcc_short_or_near().then(|| inner.condition_code() as u8 - 1))
        }
        (FlowControl::IndirectBranch | FlowControl::UnconditionalBranch, _) => {
            fixed_address(&inner).map_or(Flow::ComputedJump, Flow::JumpThrough)
        }
        (FlowControl::Return, _) => Flow::Return,
        (FlowControl::Exception, _) => Flow::Trap,
        _ => Flow::Next,
    };
    let is_probeable = is_probeable(&inner, &copy.0, is_long_mode);
    Some(code::Instruction { decoded: Decoded::X86(Instruction(inner)), flow, is_probeable })
}

/// Follows `arch/x86/kernel/uprobes.c`, whose refusal goes unseen when a file is mapped after the attaching.
fn is_probeable(instruction: &iced_x86::Instruction, bytes: &[u8; 16], is_long_mode: bool) -> bool {
    let is_prefix = |byte: &&u8| {
        matches!(**byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3)
            || (is_long_mode && **byte >> 4 == 4)
    };
    let (prefixes, rest) = bytes.split_at(bytes.iter().take_while(is_prefix).count());
    // The kernel takes the opcode after a vector prefix for a one-byte opcode. It skips one that looks like a jump
    // or a no-op, such as `vpbroadcastb` or `vmovd`, and the program then computes wrongly.
    let (opcode, is_vector) = match (instruction.encoding(), rest) {
        (EncodingKind::Legacy, &[opcode, ..]) => (opcode, false),
        (EncodingKind::VEX, &[0xc5, _, opcode, ..] | &[0xc4, _, _, opcode, ..])
        | (EncodingKind::EVEX, &[_, _, _, _, opcode, ..]) => (opcode, true),
        _ => return false,
    };
    let is_refused = REFUSED_OPCODES.contains(&opcode);
    let is_mistaken = is_vector
        && matches!(
            opcode,
            0x70..=0x7f | 0x90 | 0x9d | 0xc2 | 0xc3 | 0xca | 0xcb | 0xe8 | 0xe9 | 0xeb | 0xff
        );
    // A single step holds signals back through a system call, shows in `pushf`, and traps on each repetition.
    let suffers_from_stepping = matches!(
        instruction.mnemonic(),
        Mnemonic::Syscall | Mnemonic::Sysenter | Mnemonic::Pushfq | Mnemonic::Pushfd
    ) || (instruction.is_string_instruction()
        && (instruction.has_rep_prefix() || instruction.has_repne_prefix()));
    let is_branch = instruction.near_branch_target() != 0;
    let has_bad_prefix = prefixes
        .iter()
        .any(|&byte| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0xf0) || (byte == 0x66 && is_branch));
    !(is_refused || is_mistaken || suffers_from_stepping || has_bad_prefix)
}

/// The address of a memory operand that no register is part of.
fn fixed_address(instruction: &iced_x86::Instruction) -> Option<u64> {
    let is_fixed = instruction.op_kinds().any(|kind| kind == OpKind::Memory)
        && matches!(instruction.memory_base(), Register::None | Register::RIP)
        && instruction.memory_index() == Register::None
        && !matches!(instruction.segment_prefix(), Register::FS | Register::GS);
    is_fixed.then(|| instruction.memory_displacement64())
}

impl Instruction {
    pub fn address(&self) -> u64 {
        self.0.ip()
    }

    pub fn end(&self) -> u64 {
        self.0.ip().saturating_add(self.0.len() as u64)
    }

    pub fn address_taken(&self) -> Option<u64> {
        fixed_address(&self.0).filter(|_| self.0.mnemonic() == Mnemonic::Lea)
    }

    pub fn address_used(&self) -> Option<u64> {
        fixed_address(&self.0).filter(|_| self.0.mnemonic() != Mnemonic::Lea)
    }

    pub fn array(&self) -> Option<u64> {
        let is_indexed = self.0.memory_base() == Register::None && self.0.memory_index() != Register::None;
        is_indexed.then(|| self.0.memory_displacement64())
    }

    pub fn loads_stack_pointer(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Mov
            && self.0.op0_register().full_register() == Register::RSP
            && self.0.op1_kind() == OpKind::Memory
    }

    pub fn keeps_arguments(&self) -> bool {
        let mut factory = InstructionInfoFactory::new();
        let effects = factory.info(&self.0);
        let is_argument = |register: Register| {
            use Register::{R8, R9, RBP, RCX, RDI, RDX, RSI, RSP};
            matches!(register.full_register(), RDI | RSI | RDX | RCX | R8 | R9 | RSP | RBP)
        };
        !effects.used_memory().iter().any(|used| is_write(used.access()))
            && !effects
                .used_registers()
                .iter()
                .any(|used| is_write(used.access()) && is_argument(used.register()))
    }

    pub fn origin<'a>(&self, earlier: impl Iterator<Item = &'a Instruction>) -> Origin {
        let (mut factory, mut earlier) = (InstructionInfoFactory::new(), earlier);
        let mut writer_of = |register: Register| {
            earlier.find(|each| {
                let mut used = factory.info(&each.0).used_registers().iter();
                used.any(|used| {
                    is_write(used.access()) && used.register().full_register() == register.full_register()
                })
            })
        };
        let load = match self.0.op0_kind() {
            OpKind::Register => match writer_of(self.0.op0_register()) {
                Some(sum)
                    if matches!(sum.0.mnemonic(), Mnemonic::Add | Mnemonic::Lea)
                        && sum.address_taken().is_none() =>
                {
                    return Origin::Sum;
                }
                Some(load) if load.0.mnemonic() == Mnemonic::Mov => load,
                _ => return Origin::Unknown,
            },
            _ => self,
        };
        let is_indexed = load.0.memory_index() != Register::None && load.0.memory_displacement64() == 0;
        let based = || writer_of(load.0.memory_base()).filter(|_| is_indexed)?.address_taken();
        load.array().or_else(based).map_or(Origin::Unknown, Origin::Table)
    }
}

fn is_write(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

/// The source and the target of everything that looks like a jump with a four-byte distance.
pub fn long_jumps(code: &[u8], address: u64) -> impl Iterator<Item = (u64, u64)> {
    let positions_of = move |opcode| {
        let mut rest = code;
        std::iter::from_fn(move || {
            rest.skip_until(opcode).is_ok_and(|skipped| skipped > 0).then(|| code.len() - rest.len() - 1)
        })
    };
    positions_of(0xe9).chain(positions_of(0x0f)).filter_map(move |at| {
        let length = match code[at..] {
            [0xe9, ..] => 5,
            [0x0f, 0x80..=0x8f, ..] => 6,
            _ => return None,
        };
        let distance = i32::from_le_bytes(*code.get(at + length - 4..)?.first_chunk()?);
        let source = address.wrapping_add(at as u64);
        Some((source, source.wrapping_add(length as u64).wrapping_add_signed(distance.into())))
    })
}
