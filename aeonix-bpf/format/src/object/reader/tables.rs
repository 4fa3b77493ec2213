//! The three tables of `.BTF.ext`: the types of routines, source lines, and kernel fields.

use rustc_hash::FxHashMap;

use super::code::{CALL, WIDE_LOAD};
use super::{Code, Flaw, require};
use crate::btf::Btf;

/// The first word of both BTF sections: the magic number, version 1 and no flags.
pub const MAGIC: u32 = 0x0001_eb9f;

/// aya keeps a copy of all of a section's line records for each routine in it. This is how many records those
/// copies may hold together: 16 MiB.
pub const COPIED_LINES_LIMIT: usize = 1 << 20;

pub const HEADER_SIZE: u32 = 32;

/// Its first word is an offset in a section, in bytes.
pub type Record = [[u8; 4]; 4];

/// Each block of records, with the name of its section.
pub struct Tables<'a> {
    /// The other words are the offsets of the file's name and of the text, and the line and column.
    pub lines: Vec<(&'a str, &'a [Record])>,
    /// The other words are a struct, the offset of a string that picks its member, and a kind.
    pub fields: Vec<(&'a str, &'a [Record])>,
}

impl<'a> Tables<'a> {
    pub(super) fn read(section: &'a [u8], types: &Btf, code: &Code<'a>) -> Result<Self, Flaw> {
        let garbled = "its tables of source lines and kernel fields are garbled";
        let (functions, lines, fields) = (
            blocks::<2>(section, 0, types, code).ok_or(garbled)?,
            blocks::<4>(section, 1, types, code).ok_or(garbled)?,
            blocks::<4>(section, 2, types, code).ok_or(garbled)?,
        );
        require(are_copies_modest(&functions, code) && are_copies_modest(&lines, code), garbled)?;
        for &(section, records) in &fields {
            for [offset, ..] in records {
                // The loader writes into this instruction, which must not become another call than the file shows.
                let found = code.locate(section, u32::from_le_bytes(*offset).into());
                let opcode = found.map(|(routine, position)| code.routines[routine].slots[position][0]);
                require(!matches!(opcode, None | Some(0 | CALL | WIDE_LOAD)), garbled)?;
            }
        }
        Ok(Tables { lines, fields })
    }
}

type Block<'a, const WORDS: usize> = (&'a str, &'a [[[u8; 4]; WORDS]]);

fn blocks<'a, const WORDS: usize>(
    section: &'a [u8],
    table: usize,
    types: &Btf,
    code: &Code<'a>,
) -> Option<Vec<Block<'a, WORDS>>> {
    let (header, body) = section.split_at_checked(HEADER_SIZE as usize)?;
    let word = |position: usize| u32::from_le_bytes(header.as_chunks().0[position]);
    let bytes = body.get(word(2 + 2 * table) as usize..)?.get(..word(3 + 2 * table) as usize)?;
    let ((MAGIC, HEADER_SIZE), (words, [])) = ((word(0), word(1)), bytes.as_chunks::<4>()) else {
        return None;
    };
    let mut rest = match words.split_first() {
        None => words,
        Some((size, rest)) if u32::from_le_bytes(*size) as usize == 4 * WORDS => rest,
        Some(_) => return None,
    };
    let mut blocks = Vec::new();
    while let [name, count, more @ ..] = rest {
        let (words, after) = more.split_at_checked(WORDS * u32::from_le_bytes(*count) as usize)?;
        let records = words.as_chunks::<WORDS>().0;
        if records.is_empty() || !records.is_sorted_by_key(|record| u32::from_le_bytes(record[0])) {
            return None;
        }
        blocks.push((*code.sections.get_key_value(types.string(u32::from_le_bytes(*name)))?.0, records));
        rest = after;
    }
    rest.is_empty().then_some(blocks)
}

/// aya keeps a section's last block, once for each routine. Thinning leaves a record more for each.
fn are_copies_modest<const WORDS: usize>(blocks: &[Block<'_, WORDS>], code: &Code<'_>) -> bool {
    let last: FxHashMap<_, _> = blocks.iter().map(|&(section, records)| (section, records.len())).collect();
    let copies = last.into_iter().map(|(section, records)| {
        let routines = code.sections[section].len();
        routines * records.saturating_sub(routines)
    });
    copies.sum::<usize>() <= 8 * COPIED_LINES_LIMIT
}
