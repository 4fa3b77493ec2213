//! Instructions as the eight bytes that the kernel reads, and back.

use zerocopy::little_endian::{I16, I32};
use zerocopy::{FromBytes, IntoBytes};

use super::{Alu, Atomic, Condition, Helper, Instruction, R0, R10, Register, Size, Source};
use crate::MapKind;

// An opcode's low three bits.
const CLASS: u8 = 0x07;
const LOAD_WIDE: u8 = 0x00;
const LOAD: u8 = 0x01;
const STORE_IMMEDIATE: u8 = 0x02;
const STORE: u8 = 0x03;
const ALU32: u8 = 0x04;
const JUMP: u8 = 0x05;
const ALU: u8 = 0x07;

// The rest of an arithmetic or jump opcode.
const OPERATION: u8 = 0xf0;
const FROM_REGISTER: u8 = 0x08;
const CALL: u8 = JUMP | 0x80;
const EXIT: u8 = JUMP | 0x90;

// The rest of a memory opcode.
const SIZE: u8 = 0x18;
const PLAIN: u8 = 0x60;
const ATOMIC: u8 = STORE | 0xc0 | Size::Bits64 as u8;
const WIDE: u8 = LOAD_WIDE | Size::Bits64 as u8;

/// In a call's source field: the target is a routine, not a helper.
const ROUTINE: Register = Register(1);

/// `struct bpf_insn`
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Slot {
    opcode: u8,
    /// The destination is in the low four bits, and the source in the high ones.
    registers: u8,
    offset: I16,
    immediate: I32,
}

impl Instruction {
    /// The size of a slot in bytes.
    pub const SIZE: usize = 8;

    /// The slot's bytes, before relocation.
    pub fn encode(self) -> [u8; Self::SIZE] {
        match self {
            Instruction::Alu { operation, destination, source } => {
                with_operand(ALU | operation as u8, destination, source, 0)
            }
            Instruction::Alu32 { operation, destination, source } => {
                with_operand(ALU32 | operation as u8, destination, source, 0)
            }
            Instruction::WideLow { destination, low } => slot(WIDE, destination, R0, 0, low),
            Instruction::WideHigh { high } => slot(0, R0, R0, 0, high),
            Instruction::Load { size, destination, base, offset } => {
                slot(LOAD | PLAIN | size as u8, destination, base, offset, 0)
            }
            Instruction::Store { size, base, offset, source: Source::Register(source) } => {
                slot(STORE | PLAIN | size as u8, base, source, offset, 0)
            }
            Instruction::Store { size, base, offset, source: Source::Immediate(immediate) } => {
                slot(STORE_IMMEDIATE | PLAIN | size as u8, base, R0, offset, immediate)
            }
            Instruction::Atomic { operation, base, offset, source } => {
                slot(ATOMIC, base, source, offset, operation as i32)
            }
            Instruction::Jump { offset } => slot(JUMP, R0, R0, offset, 0),
            Instruction::Branch { condition, left, right, offset } => {
                with_operand(JUMP | condition as u8, left, right, offset)
            }
            Instruction::CallHelper(helper) => slot(CALL, R0, R0, 0, helper as i32),
            // The target lies `immediate + 1` slots past the relocation's symbol.
            Instruction::CallRoutine => slot(CALL, R0, ROUTINE, 0, -1),
            Instruction::Exit => slot(EXIT, R0, R0, 0, 0),
        }
    }

    /// The instruction that encodes to exactly these bytes, if there is one.
    pub fn decode(bytes: [u8; Self::SIZE]) -> Option<Instruction> {
        let Slot { opcode, registers, offset, immediate } = zerocopy::transmute!(bytes);
        let register = |number| (number <= R10.0).then_some(Register(number));
        let (first, second) = (register(registers & 0x0f)?, register(registers >> 4)?);
        let (offset, immediate) = (offset.get(), immediate.get());

        let operand: Source = if opcode & FROM_REGISTER == 0 { immediate.into() } else { second.into() };
        let operation = i32::from(opcode & OPERATION);
        let size = Size::numbered((opcode & SIZE).into())?;
        let instruction = match (opcode, opcode & CLASS) {
            (0, _) => Instruction::WideHigh { high: immediate },
            (WIDE, _) => Instruction::WideLow { destination: first, low: immediate },
            (JUMP, _) => Instruction::Jump { offset },
            (CALL, _) if second == ROUTINE => Instruction::CallRoutine,
            (CALL, _) => Instruction::CallHelper(Helper::numbered(immediate)?),
            (EXIT, _) => Instruction::Exit,
            (ATOMIC, _) => Instruction::Atomic {
                operation: Atomic::numbered(immediate)?,
                base: first,
                offset,
                source: second,
            },
            (_, ALU) => {
                Instruction::Alu { operation: Alu::numbered(operation)?, destination: first, source: operand }
            }
            (_, ALU32) => Instruction::Alu32 {
                operation: Alu::numbered(operation)?,
                destination: first,
                source: operand,
            },
            (_, JUMP) => Instruction::Branch {
                condition: Condition::numbered(operation)?,
                left: first,
                right: operand,
                offset,
            },
            (_, LOAD) => Instruction::Load { size, destination: first, base: second, offset },
            (_, STORE) => Instruction::Store { size, base: first, offset, source: second.into() },
            (_, STORE_IMMEDIATE) => {
                Instruction::Store { size, base: first, offset, source: immediate.into() }
            }
            _ => return None,
        };
        // Newer kernels give meaning to fields that are zero here, so a slot that uses them is something else.
        (instruction.encode() == bytes).then_some(instruction)
    }
}

fn slot(
    opcode: u8,
    first: Register,
    second: Register,
    offset: i16,
    immediate: i32,
) -> [u8; Instruction::SIZE] {
    let registers = second.0 << 4 | first.0;
    zerocopy::transmute!(Slot { opcode, registers, offset: offset.into(), immediate: immediate.into() })
}

fn with_operand(opcode: u8, first: Register, operand: Source, offset: i16) -> [u8; Instruction::SIZE] {
    match operand {
        Source::Register(second) => slot(opcode | FROM_REGISTER, first, second, offset, 0),
        Source::Immediate(immediate) => slot(opcode, first, R0, offset, immediate),
    }
}

/// Gives each enum a way back from its numbers. A list that misses a variant does not compile.
macro_rules! numbered {
    ($($name:ident: $($variant:ident)*;)*) => {$(
        impl $name {
            const ALL: &[$name] = &[$($name::$variant),*];

            pub fn numbered(number: i32) -> Option<$name> {
                Self::ALL.iter().copied().find(|variant| match variant {
                    $($name::$variant)|* => *variant as i32 == number,
                })
            }
        }
    )*};
}

numbered! {
    Alu: Add Subtract Multiply Divide Or And ShiftLeft ShiftRight Negate Remainder Xor Move ShiftRightSigned;
    Condition: Equal Above AboveOrEqual NotEqual Greater GreaterOrEqual Below BelowOrEqual Less LessOrEqual;
    MapKind: Hash Array ProgramArray PerCpuHash PerCpuArray RingBuffer TaskStorage;
    Size: Bits8 Bits16 Bits32 Bits64;
    Atomic: Add Or And Xor FetchAdd Exchange CompareExchange;
    Helper: MapLookupElem MapUpdateElem MapDeleteElem KtimeGetNs KtimeGetBootNs KtimeGetTaiNs
        GetPrandomU32 GetSmpProcessorId TailCall
        GetCurrentPidTgid GetCurrentComm ProbeReadKernel RingbufOutput RingbufReserve RingbufSubmit
        TaskStorageGet TaskStorageDelete GetCurrentTaskBtf ForEachMapElem Loop GetCurrentUidGid
        GetCurrentTask GetStack GetCurrentCgroupId ProbeReadUser SendSignalThread GetCurrentAncestorCgroupId RingbufQuery ProbeReadUserStr ProbeReadKernelStr
        GetAttachCookie TaskPtRegs GetFuncRet ThisCpuPtr CopyFromUser;
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    fn register() -> impl Strategy<Value = Register> {
        (0..=R10.0).prop_map(Register)
    }

    fn source() -> impl Strategy<Value = Source> {
        prop_oneof![register().prop_map(Source::from), any::<i32>().prop_map(Source::from)]
    }

    proptest! {
        #[test]
        fn every_instruction_decodes_to_itself(
            (operation, condition) in (select(Alu::ALL), select(Condition::ALL)),
            (size, atomic, helper) in (select(Size::ALL), select(Atomic::ALL), select(Helper::ALL)),
            (destination, base, source) in (register(), register(), source()),
            (offset, immediate) in any::<(i16, i32)>(),
        ) {
            for instruction in [
                Instruction::Alu { operation, destination, source },
                Instruction::Alu32 { operation, destination, source },
                Instruction::WideLow { destination, low: immediate },
                Instruction::WideHigh { high: immediate },
                Instruction::Load { size, destination, base, offset },
                Instruction::Store { size, base, offset, source },
                Instruction::Atomic { operation: atomic, base, offset, source: destination },
                Instruction::Jump { offset },
                Instruction::Branch { condition, left: base, right: source, offset },
                Instruction::CallHelper(helper),
                Instruction::CallRoutine,
                Instruction::Exit,
            ] {
                prop_assert_eq!(Instruction::decode(instruction.encode()), Some(instruction));
            }
        }
    }

    /// As `llvm-mc --disassemble` reads them. LLVM 14 lacks the last two.
    #[test]
    fn bytes_mean_what_they_mean_to_llvm() {
        for (bytes, text) in [
            (0x0f21_0000_0000_0000_u64, "r1 += r2"),
            (0xb401_0000_ffff_ffff, "w1 = -1"),
            (0xac43_0000_0000_0000, "w3 ^= w4"),
            (0xc401_0000_0300_0000, "w1 s>>= 3"),
            (0x8701_0000_0000_0000, "r1 = -r1"),
            (0x1801_0000_0700_0000, "r1 = 7 ll"),
            (0x61a1_f8ff_0000_0000, "r1 = *(u32 *)(r10 - 8)"),
            (0x7321_0201_0000_0000, "*(u8 *)(r1 + 258) = r2"),
            (0xdb21_0800_4000_0000, "lock *(u64 *)(r1 + 8) |= r2"),
            (0xdb21_0800_e100_0000, "r2 = xchg_64(r1 + 8, r2)"),
            (0xdb21_0800_f100_0000, "r0 = cmpxchg_64(r1 + 8, r0, r2)"),
            (0x0500_0300_0000_0000, "goto +3"),
            (0xd501_feff_ffff_ffff, "if r1 s<= -1 goto -2"),
            (0x2d21_0000_0000_0000, "if r1 > r2 goto +0"),
            (0x8500_0000_b500_0000, "call 181"),
            (0x8510_0000_ffff_ffff, "call -1"),
            (0x9500_0000_0000_0000, "exit"),
            (0x7a0a_f8ff_0500_0000, "*(u64 *)(r10 - 8) = 5"),
            (0x9f21_0000_0000_0000, "r1 %= r2"),
        ] {
            let decoded = Instruction::decode(bytes.to_be_bytes()).map(|instruction| instruction.to_string());
            assert_eq!(decoded.as_deref(), Some(text));
        }
    }

    #[test]
    fn other_instructions_are_not_mistaken_for_ours() {
        for (bytes, what) in [
            (0x3f21_0100_0000_0000_u64, "signed division"),
            (0x91a1_f8ff_0000_0000, "a sign-extending load"),
            (0x1601_0100_0000_0000, "a 32-bit branch"),
            (0xc321_0000_0000_0000, "a 32-bit atomic addition"),
            (0x8520_0000_0100_0000, "a call of a kernel function"),
            (0xb70b_0000_0000_0000, "r11"),
        ] {
            assert_eq!(Instruction::decode(bytes.to_be_bytes()), None, "{what}");
        }
    }
}
