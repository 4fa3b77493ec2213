//! The definitions of BPF maps.

#[derive(Clone, Debug)]
pub struct Map {
    /// A C identifier, unique in the image.
    pub name: String,
    pub kind: MapKind,
    pub key_size: u32,
    pub value_size: u32,
    pub entries: u32,
    pub flags: u32,
}

/// With the kernel's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    Hash = 1,
    Array = 2,
    ProgramArray = 3,
    PerCpuHash = 5,
    PerCpuArray = 6,
    RingBuffer = 27,
    /// The kernel wants BTF types for its key (an `int`) and its value.
    TaskStorage = 29,
}

impl Map {
    pub const NO_PREALLOCATION: u32 = 1;
    pub const MAPPABLE: u32 = 1 << 10;
}
