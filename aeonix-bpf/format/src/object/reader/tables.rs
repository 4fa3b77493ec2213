//! The three tables of `.BTF.ext`: the types of routines, source lines, and kernel fields.

use rustc_hash::FxHashMap;

use super::code::{CALL, WIDE_LOAD};
use super::{Code, Flaw, require};
use crate::btf::{self, Btf, Header, Record};

/// aya keeps a copy of all of a section's line records for each routine in it. This is how many records those
/// copies may hold together: 16 MiB.
pub const COPIED_LINES_LIMIT: usize = 1 << 20;

/// Each block of records, with the name of its section.
pub struct Tables<'a> {
    /// The other words are the offsets of the file's name and of the text, and the line and column.
    pub lines: Vec<Block<'a, 4>>,
    /// The other words are a struct, the offset of a string that picks its member, and a kind.
    pub fields: Vec<Block<'a, 4>>,
}

impl<'a> Tables<'a> {
    pub(super) fn read(section: &'a [u8], types: &Btf, code: &Code<'a>) -> Result<Self, Flaw> {
        let garbled = "its tables of source lines and kernel fields are garbled";
        let [functions, lines, fields] =
            Header::split(section).filter(|_| Header::<3>::is_as_written(section)).ok_or(garbled)?;
        let (functions, lines, fields) = (
            blocks::<2>(&section[functions], types, code).ok_or(garbled)?,
            blocks::<4>(&section[lines], types, code).ok_or(garbled)?,
            blocks::<4>(&section[fields], types, code).ok_or(garbled)?,
        );
        require(are_copies_modest(&functions, code) && are_copies_modest(&lines, code), garbled)?;
        for &(section, records) in &fields {
            for [offset, ..] in records {
                // The loader writes into this instruction, which must not become another call than the file shows.
                let found = code.locate(section, offset.get().into());
                let opcode = found.map(|(routine, position)| code.routines[routine].slots[position][0]);
                require(!matches!(opcode, None | Some(0 | CALL | WIDE_LOAD)), garbled)?;
            }
        }
        Ok(Tables { lines, fields })
    }
}

type Block<'a, const WORDS: usize> = (&'a str, &'a [Record<WORDS>]);

fn blocks<'a, const WORDS: usize>(
    table: &'a [u8],
    types: &Btf,
    code: &Code<'a>,
) -> Option<Vec<Block<'a, WORDS>>> {
    let checked = |(name, records): (u32, &'a [Record<WORDS>])| {
        let is_sound = !records.is_empty() && records.is_sorted_by_key(|record| record[0].get());
        Some((*code.sections.get_key_value(types.string(name))?.0, records)).filter(|_| is_sound)
    };
    btf::blocks(table)?.into_iter().map(checked).collect()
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
