//! eBPF instructions and their encoding. Only what Linux 6.1 accepts is here.

mod disassemble;
mod encode;

/// One of r0 to r10.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(pub u8);

pub const R0: Register = Register(0);
pub const R1: Register = Register(1);
pub const R2: Register = Register(2);
pub const R3: Register = Register(3);
pub const R4: Register = Register(4);
pub const R5: Register = Register(5);
pub const R6: Register = Register(6);
pub const R7: Register = Register(7);
pub const R8: Register = Register(8);
pub const R9: Register = Register(9);
/// The top of the stack.
pub const R10: Register = Register(10);

/// A second operand. An immediate is sign-extended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Register(Register),
    Immediate(i32),
}

impl From<Register> for Source {
    fn from(register: Register) -> Self {
        Source::Register(register)
    }
}

impl From<i32> for Source {
    fn from(immediate: i32) -> Self {
        Source::Immediate(immediate)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alu {
    Add = 0x00,
    Subtract = 0x10,
    Multiply = 0x20,
    Divide = 0x30,
    Or = 0x40,
    And = 0x50,
    ShiftLeft = 0x60,
    ShiftRight = 0x70,
    /// Its source is the immediate 0.
    Negate = 0x80,
    Remainder = 0x90,
    Xor = 0xa0,
    Move = 0xb0,
    ShiftRightSigned = 0xc0,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AboveOrEqual = 0x30,
    NotEqual = 0x50,
    Greater = 0x60,
    GreaterOrEqual = 0x70,
    Below = 0xa0,
    BelowOrEqual = 0xb0,
    Less = 0xc0,
    LessOrEqual = 0xd0,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Bits32 = 0x00,
    Bits16 = 0x08,
    Bits8 = 0x10,
    Bits64 = 0x18,
}

/// Atomic operations, all on 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Atomic {
    Add = 0x00,
    Or = 0x40,
    And = 0x50,
    Xor = 0xa0,
    /// Adds, and the source receives the old content.
    FetchAdd = 0x01,
    /// The source receives the old content.
    Exchange = 0xe1,
    /// Stores the source if the content equals r0. r0 receives the old content.
    CompareExchange = 0xf1,
}

/// One 8-byte slot of code. A jump's offset counts slots from the next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    Alu {
        operation: Alu,
        destination: Register,
        source: Source,
    },
    /// On the low halves; the result is zero-extended.
    Alu32 {
        operation: Alu,
        destination: Register,
        source: Source,
    },
    /// The first slot of a 64-bit immediate load. [`Instruction::WideHigh`] follows.
    WideLow {
        destination: Register,
        low: i32,
    },
    WideHigh {
        high: i32,
    },
    Load {
        size: Size,
        destination: Register,
        base: Register,
        offset: i16,
    },
    Store {
        size: Size,
        base: Register,
        offset: i16,
        source: Source,
    },
    Atomic {
        operation: Atomic,
        base: Register,
        offset: i16,
        source: Register,
    },
    Jump {
        offset: i16,
    },
    Branch {
        condition: Condition,
        left: Register,
        right: Source,
        offset: i16,
    },
    CallHelper(Helper),
    /// A call of another routine, which a relocation names.
    CallRoutine,
    Exit,
}

/// With the kernel's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Helper {
    MapLookupElem = 1,
    MapUpdateElem = 2,
    MapDeleteElem = 3,
    KtimeGetNs = 5,
    GetPrandomU32 = 7,
    GetSmpProcessorId = 8,
    TailCall = 12,
    GetCurrentPidTgid = 14,
    GetCurrentUidGid = 15,
    GetCurrentComm = 16,
    GetCurrentTask = 35,
    GetStack = 67,
    GetCurrentCgroupId = 80,
    ProbeReadUser = 112,
    SendSignalThread = 117,
    GetCurrentAncestorCgroupId = 123,
    KtimeGetBootNs = 125,
    RingbufQuery = 134,
    ProbeReadKernel = 113,
    ProbeReadUserStr = 114,
    ProbeReadKernelStr = 115,
    RingbufOutput = 130,
    RingbufReserve = 131,
    RingbufSubmit = 132,
    CopyFromUser = 148,
    ThisCpuPtr = 154,
    TaskStorageGet = 156,
    TaskStorageDelete = 157,
    GetCurrentTaskBtf = 158,
    ForEachMapElem = 164,
    GetAttachCookie = 174,
    TaskPtRegs = 175,
    Loop = 181,
    GetFuncRet = 184,
    KtimeGetTaiNs = 208,
}
