//! What the back end hands to the object writer: code, maps and data, not yet laid out in a file.

use aeonix_format::isa::Instruction;
use aeonix_format::{Location, Map, define_index};

define_index!(
    /// An index into [`Image::routines`].
    RoutineId
);
define_index!(
    /// An index into [`Image::maps`].
    MapId
);

#[derive(Debug, Default)]
pub struct Image {
    pub routines: Vec<Routine>,
    pub maps: Vec<Map>,
    /// None of these is empty.
    pub constants: Vec<u8>,
    pub data: Vec<u8>,
    /// The size of the section that starts with the loss entries. It is all zeros at first.
    pub loss_size: u32,
    /// The size of the section for relocation values, which is also all zeros at first.
    pub relocation_size: u32,
    pub storage: Vec<aeonix_format::Storage>,
    /// The sites that follow the module's own.
    pub losses: Vec<aeonix_format::LossSite>,
    pub entries: Vec<aeonix_format::Entry>,
}

/// A program or a function.
#[derive(Debug)]
pub struct Routine {
    /// A C identifier, unique in the image.
    pub name: String,
    pub kind: RoutineKind,
    pub code: Vec<Instruction>,
    /// What the loading library fills in, by position in the code.
    pub references: Vec<(usize, Reference)>,
    /// Where the code from each position on comes from: in rising order, and starting at position 0.
    pub lines: Vec<(usize, Location)>,
}

#[derive(Debug)]
pub enum RoutineKind {
    /// It takes a context and returns an `int`. The section's name tells its type, as in `raw_tp/sys_enter`.
    Program { section: String },
    /// The verifier checks it once, on its own, against these parameters. It returns a `long`.
    Global { parameters: Vec<Parameter> },
    /// The verifier checks it at every call.
    Static,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    Scalar,
    /// A pointer, perhaps null, to this many bytes.
    Memory(u32),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reference {
    /// On a wide load: the map.
    Map(MapId),
    /// On a wide load: an address in the section, whose offset is the load's immediate.
    Section(Section),
    /// On a call: its target.
    Call(RoutineId),
    /// On a wide load: a static function, as a callback.
    Callback(RoutineId),
    /// On an instruction whose immediate is 0: the offset of a kernel structure's field, relocated at load time.
    FieldOffset(KernelField),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Constants,
    Data,
    Control,
    Relocations,
    Losses,
}

/// A field that every supported kernel has.
#[derive(Clone, Debug, PartialEq)]
pub struct KernelField {
    pub structure: &'static str,
    pub name: &'static str,
    pub shape: FieldShape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FieldShape {
    Integer32,
    Integer64,
    Pointer,
    Struct,
    /// An array of them.
    Structs,
    /// An array of bytes.
    Bytes,
}
