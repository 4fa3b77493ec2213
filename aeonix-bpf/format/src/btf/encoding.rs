//! The records of `.BTF` and `.BTF.ext`, for their reader and their writer alike.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The first word of both sections: the magic number, version 1 and no flags.
pub const MAGIC: u32 = 0x0001_eb9f;

/// The number in bits 24 to 28 of a type's second word.
pub mod kind {
    pub const INTEGER: u32 = 1;
    pub const POINTER: u32 = 2;
    pub const ARRAY: u32 = 3;
    pub const STRUCT: u32 = 4;
    pub const UNION: u32 = 5;
    pub const ENUM: u32 = 6;
    pub const FORWARD: u32 = 7;
    pub const TYPEDEF: u32 = 8;
    pub const VOLATILE: u32 = 9;
    pub const CONST: u32 = 10;
    pub const RESTRICT: u32 = 11;
    pub const FUNCTION: u32 = 12;
    pub const PROTOTYPE: u32 = 13;
    pub const VARIABLE: u32 = 14;
    pub const SECTION: u32 = 15;
    pub const FLOAT: u32 = 16;
    pub const DECLARATION_TAG: u32 = 17;
    pub const TYPE_TAG: u32 = 18;
    pub const ENUM64: u32 = 19;
}

/// Both sections start with this. `.BTF` has two tables: types and strings. `.BTF.ext` has three: the types of
/// routines, source lines and kernel fields.
#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Header<const TABLES: usize> {
    magic: U32,
    size: U32,
    /// The offset of each past the header, and its length.
    tables: [[U32; 2]; TABLES],
}

impl<const TABLES: usize> Header<TABLES> {
    /// A whole section.
    pub fn join(tables: [&[u8]; TABLES]) -> Vec<u8> {
        let mut end = 0;
        let extents = tables.map(|table| {
            let (start, length) = (end, table.len() as u32);
            end += length;
            [start.into(), length.into()]
        });
        let header = Header { magic: MAGIC.into(), size: (size_of::<Self>() as u32).into(), tables: extents };
        [&[header.as_bytes()][..], &tables].concat().concat()
    }

    /// Where a section's tables are. A newer header is longer, and may have flags in the last byte of its magic.
    pub fn split(section: &[u8]) -> Option<[std::ops::Range<usize>; TABLES]> {
        let (header, _) = Self::ref_from_prefix(section).ok()?;
        let tables = header.tables.map(|[offset, length]| {
            let start = header.size.get() as usize + offset.get() as usize;
            start..start + length.get() as usize
        });
        let is_whole = tables.iter().all(|table| table.end <= section.len());
        (header.magic.get() & 0x00ff_ffff == MAGIC && is_whole).then_some(tables)
    }

    /// Whether the header is just as [`Header::join`] writes it.
    pub fn is_as_written(section: &[u8]) -> bool {
        section.starts_with([MAGIC, size_of::<Self>() as u32].map(U32::new).as_bytes())
    }
}

/// A record of `.BTF.ext`. Its first word is an instruction's offset in its section, in bytes.
pub type Record<const WORDS: usize> = [U32; WORDS];

/// The records of one table of `.BTF.ext`, in blocks that each come with the string offset of a section's name.
pub fn blocks<const WORDS: usize>(table: &[u8]) -> Option<Vec<(u32, &[Record<WORDS>])>> {
    let mut rest = match <[U32]>::ref_from_bytes(table).ok()? {
        [size, rest @ ..] if size.get() as usize == size_of::<Record<WORDS>>() => rest,
        other => other.is_empty().then_some(other)?,
    };
    let mut blocks = Vec::new();
    while let [name, count, more @ ..] = rest {
        let words;
        (words, rest) = more.split_at_checked(WORDS * count.get() as usize)?;
        blocks.push((name.get(), words.as_chunks().0));
    }
    rest.is_empty().then_some(blocks)
}
