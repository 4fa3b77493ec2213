//! What the checker tells the runner of `#test` units.

use aeonix_format::ConfigId;
use aeonix_format::btf::Stored;

use super::{EntryPoint, Expression, UnitId};
use crate::ir::Intrinsic;

/// The fields of the row in which a failing `assert` sends its operands. No field in a program can have these names.
pub const OPERANDS: [&str; 2] = ["#left", "#right"];

/// An event keeps a result's second word as this argument, which no function has.
pub const SECOND_RESULT: u8 = u8::MAX;

/// An event keeps the program's variables as the arguments from this one on.
pub const FIRST_VARIABLE: u8 = 32;

/// What the runner needs to know. It has no test unless the program is compiled for its tests.
#[derive(Debug, Default)]
pub struct Testing {
    pub tests: Vec<Test>,
    /// What each [`Builtin::Test`] asks for.
    pub calls: Vec<TestCall>,
    /// The made-up structures, each by the way to it, so that the same way always leads to the same address.
    pub structures: Vec<String>,
}

#[derive(Debug)]
pub struct Test {
    pub unit: UnitId,
    /// Literals.
    pub configs: Vec<(ConfigId, Expression)>,
}

#[derive(Debug)]
pub enum TestCall {
    /// Takes a value for each of its destinations, and gives whether all went well.
    Fire(Firing),
    /// Gives whether the output fits in a string, and the output.
    Emitted,
}

#[derive(Debug)]
pub struct Firing {
    pub hook: String,
    pub place: EntryPoint,
    pub destinations: Vec<Destination>,
}

#[derive(Debug)]
pub enum Destination {
    /// A text is given by its address, and an array of texts as `argv` is.
    Word(Word),
    TaskName,
    /// An array of this many bytes, or of any number if that is 0.
    Text(Spot, u32),
    /// A tracepoint's field that says where in the record a text is.
    Reference(Spot, Stored),
    /// One for each field or element.
    Parts(Vec<Destination>),
    /// The word gets the structure's address, and the value describes the structure.
    Pointer(Word, Structure, Box<Destination>),
    /// The value describes the structure, and the words get its bytes.
    ByValue(Vec<Word>, Structure, Box<Destination>),
}

#[derive(Clone, Copy, Debug)]
pub enum Word {
    Intrinsic(Intrinsic),
    Argument(u8),
    Time,
    Duration,
    /// That many bits in memory.
    Bits(Spot, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Spot {
    pub structure: Structure,
    pub bit_offset: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Structure {
    Task,
    /// A tracepoint's.
    Record,
    /// By its position in [`Testing::structures`].
    Other(usize),
}
