//! The tables by which a hook walks a user stack, and the copies of stacks that it leaves to the loader.
//!
//! A hook finds the file behind each address in the kernel's own tree of mappings, so nothing here is about a process.
//! Each file has a B-tree of [`Row`]s by offset, and each row names a [`Rule`] for finding the caller. Where a file has
//! no table yet, the hook saves a [`StackCopy`], and the loader builds the table and finishes the walk.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::arch::Registers;
use crate::{MOST_FRAMES, Map, MapKind, WORD};

/// From a [`FileKey`] to the [target](Row::target) at the root of its table.
pub const FILES_MAP: &str = "ax_unwind_files";
/// From a number to [`FANOUT`] rows.
pub const NODES_MAP: &str = "ax_unwind_nodes";
pub const RULES_MAP: &str = "ax_unwind_rules";
/// Remembers the rule at an offset of a table, in one word so that it is never read half written. Hooks alone use it.
pub const CACHE_MAP: &str = "ax_unwind_cache";
/// A [`Pool`], then [`StackCopy`]s.
pub const COPIES_MAP: &str = "ax_stack_copies";

/// A program that takes an address of the caller's, and leaves the key of the file that is mapped there in [`Pool::walk`].
pub const FILE_KEY_PROGRAM: &str = "ax_file_key";

/// With the kernel's header, a node then just fills 2 KiB.
pub const FANOUT: usize = 248;
pub const MOST_LEVELS: usize = 3;
pub const MOST_FILES: u32 = 4096;
pub const MOST_RULES: u32 = 1 << 15;
pub const CACHE_BITS: u32 = 14;
/// How much of a stack a walk reads at once.
pub const WINDOW: usize = 1 << 10;

/// How much of a stack is copied, in pieces that do not cross a page.
pub const COPIED: usize = 32 << 10;
pub const COPIED_PIECE: usize = 4 << 10;

/// The definitions, in the order of the names above. The loader sets the numbers of nodes and copies.
pub fn maps() -> [Map; 5] {
    let map = |name: &str, kind, key_size: usize, value_size: usize, entries, flags| Map {
        name: name.into(),
        kind,
        key_size: key_size as u32,
        value_size: value_size as u32,
        entries,
        flags,
    };
    [
        map(FILES_MAP, MapKind::Hash, size_of::<FileKey>(), 4, MOST_FILES, Map::NO_PREALLOCATION),
        map(NODES_MAP, MapKind::Hash, 4, size_of::<[Row; FANOUT]>(), 1, Map::NO_PREALLOCATION),
        map(RULES_MAP, MapKind::Array, 4, size_of::<Rule>(), MOST_RULES, 0),
        map(CACHE_MAP, MapKind::Array, 4, WORD as usize, 1 << CACHE_BITS, 0),
        map(COPIES_MAP, MapKind::Array, 4, size_of::<StackCopy>(), 2, Map::MAPPABLE),
    ]
}

/// One version of a file, from the inode that is really mapped. Under an overlay, `stat` shows another.
///
/// The vDSO's is all zeros, but for a generation of 1 in a 32-bit process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FileKey {
    pub inode: u64,
    pub size: u64,
    /// Of the last write.
    pub seconds: u32,
    pub nanoseconds: u32,
    pub device: u32,
    pub generation: u32,
}

/// It holds from its offset in the file up to the next row's. A node's spare rows have the highest offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C)]
pub struct Row {
    pub offset: u32,
    /// A rule's number, or [`Row::NODE`] plus a node's.
    pub target: u32,
}

impl Row {
    pub const NODE: u32 = 1 << 30;
}

/// How to get from a frame's registers to its caller's. Each base is a [`slot`].
///
/// Only the two registers that serve as the base of a frame are followed. Few steps need them, so a walk keeps where
/// they were saved, and reads them on demand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, IntoBytes, Immutable)]
#[repr(C)]
pub struct Rule {
    /// Of the canonical frame address, which is the caller's stack pointer.
    pub cfa_offset: i32,
    pub return_offset: i32,
    pub saved_offsets: [i32; 2],
    pub cfa_base: u8,
    /// The slot that says where that base was saved, if it has not been read yet.
    pub cfa_base_saved: u8,
    /// What is added last.
    pub cfa_addend: u8,
    pub return_base: u8,
    pub saved_bases: [u8; 2],
    pub flags: u16,
}

impl Rule {
    /// The walk cannot go on.
    pub const STOPS: u16 = 1;
    /// The frame has no caller.
    pub const IS_OUTERMOST: u16 = 1 << 1;
    /// The sum for the canonical frame address is where that is stored.
    pub const READS_CFA: u16 = 1 << 2;
    /// The sum for the return address is that address itself.
    pub const HOLDS_RETURN: u16 = 1 << 3;
    /// The caller was interrupted by a signal, perhaps on another stack.
    pub const IS_SIGNAL: u16 = 1 << 4;
    /// It needs a register that only the innermost frame has.
    pub const NEEDS_INNERMOST: u16 = 1 << 5;
    /// It is a guess, so what it finds must follow a call instruction.
    pub const IS_GUESS: u16 = 1 << 6;
    /// The return address is still in the link register, which only a frame that was interrupted has. A signal may have saved that.
    pub const IS_LINKED: u16 = 1 << 7;

    /// The numbers of the first of [`Rule::fixed`].
    pub const STOP: u32 = 0;
    pub const OUTERMOST: u32 = 1;
    /// For code without call frame information. The next two are for its prologue and epilogue.
    pub const FRAME_POINTER: u32 = 2;
    pub const RETURN_ON_TOP: u32 = 3;
    pub const FRAME_POINTER_ON_TOP: u32 = 4;
    /// What to add to those three in a 32-bit process.
    pub const COMPAT: u32 = 3;

    /// A frame that ends `cfa_offset` above the register in a slot, with the return address in its last word.
    pub fn plain(registers: &Registers, base: u8, cfa_offset: i32, word: i32) -> Rule {
        let followed = registers.frame_bases.iter().position(|&each| registers.own_slot(each) == base);
        let is_known = followed.is_some() || base == registers.own_slot(registers.stack_pointer);
        Rule {
            cfa_offset,
            return_offset: -word,
            cfa_base: base,
            cfa_base_saved: followed.map_or(slot::ZERO, |position| slot::SAVED[position]),
            return_base: slot::CFA,
            saved_bases: slot::SAVED,
            flags: if is_known { 0 } else { Rule::NEEDS_INNERMOST },
            ..Rule::default()
        }
    }

    /// The same frame, with the return address in the link register.
    pub fn linked(self) -> Rule {
        Rule { return_base: slot::SAVED[1], return_offset: 0, flags: self.flags | Rule::IS_LINKED, ..self }
    }

    /// At a function's first instruction.
    pub fn at_entry(registers: &Registers, word: i32) -> Rule {
        let rule = |size| Rule::plain(registers, registers.own_slot(registers.stack_pointer), size, word);
        if registers.link.is_some() { rule(0).linked() } else { rule(word) }
    }

    /// A plain one, with the frame pointer saved below the return address.
    pub fn with_frame_pointer(registers: &Registers, base: u8, cfa_offset: i32, word: i32) -> Rule {
        let mut rule = Rule::plain(registers, base, cfa_offset, word);
        (rule.saved_bases[0], rule.saved_offsets[0]) = (slot::CFA, -2 * word);
        rule
    }

    /// Every list of rules starts with these.
    pub fn fixed(registers: &Registers) -> Vec<Rule> {
        let guesses = |word: i32| {
            let [frame, stack] =
                [registers.frame_bases[0], registers.stack_pointer].map(|it| registers.own_slot(it));
            let mut usual = Rule::with_frame_pointer(registers, frame, 2 * word, word);
            (usual.saved_bases[1], usual.saved_offsets[1]) = slot::LOST;
            let pushed = Rule::with_frame_pointer(registers, stack, 2 * word, word);
            [usual, Rule::at_entry(registers, word), pushed]
                .map(|rule| Rule { flags: rule.flags | Rule::IS_GUESS, ..rule })
        };
        let ends = [Rule::STOPS, Rule::IS_OUTERMOST].map(|flags| Rule { flags, ..Rule::default() });
        let compat = if registers.dwarf[1].is_empty() { [ends[0]; 3] } else { guesses(4) };
        [&ends[..], &guesses(8), &compat].concat()
    }
}

/// Offsets in [`Cursor::slots`]. [Those](crate::arch::Registers::slot) of `struct pt_regs` come first.
pub mod slot {
    pub const CFA: u8 = 224;
    /// Where each of [`Registers::frame_bases`](crate::arch::Registers::frame_bases) was saved, or 0 if its own slot has it.
    pub const SAVED: [u8; 2] = [232, 240];
    pub const ZERO: u8 = 248;
    /// A base and an offset for a register that cannot be recovered: nothing can be read there.
    pub const LOST: (u8, i32) = (ZERO, 1);
}

/// Where a walk stands.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Cursor {
    /// The frame, as [`frame`](crate::frame) has it.
    pub frame: u64,
    /// How many steps have been made.
    pub depth: u64,
    /// The bits that an address has.
    pub mask: u64,
    /// That of the last file that was looked up.
    pub key: FileKey,
    pub slots: [u64; 32],
}

/// The memory of one walk. It starts as a user stack's content does.
#[repr(C)]
pub struct Walk {
    pub mark: [u64; 2],
    pub frames: [u64; MOST_FRAMES as usize],
    pub cursor: Cursor,
    /// The bytes of `frames` that are filled.
    pub filled: u64,
    /// 1 if the innermost frame is left out.
    pub skipped: u64,
    /// The flags of the last rule, or [`Walk::LACKS_TABLE`].
    pub flags: u64,
    /// The last two that were looked up, the latest first.
    pub mappings: [Mapping; 2],
    /// The start of a node of the kernel's tree.
    pub node: [u64; 16],
    /// The address of the last part of the stack that was read, how many addresses in it start a whole word, and its bytes.
    pub window_start: u64,
    pub window_limit: u64,
    pub window: [u8; WINDOW + WORD as usize],
}

impl Walk {
    pub const SIZE: u32 = size_of::<Walk>() as u32;
    pub const LACKS_TABLE: i32 = 1 << 16;
}

#[repr(C)]
pub struct Mapping {
    pub start: u64,
    pub end: u64,
    /// What to add to an address to get its offset in the file.
    pub bias: u64,
    /// A [target](Row::target), or -1 if the file has no table.
    pub root: u64,
}

/// The first element of [`COPIES_MAP`].
#[repr(C)]
pub struct Pool {
    /// How many copies have been asked for. Each takes the element after the one before.
    pub serial: u64,
    /// How many elements follow: a power of two.
    pub size: u64,
    /// For [`FILE_KEY_PROGRAM`].
    pub walk: Walk,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct StackCopy {
    /// A hook takes a free one, and the loader frees it again.
    pub state: u64,
    pub serial: u64,
    pub mark: [u64; 2],
    pub cursor: Cursor,
    /// The address of the first word, and a bit for each piece that could be read.
    pub start: u64,
    pub pieces: u64,
    pub words: [u64; COPIED / WORD as usize],
}

impl StackCopy {
    pub const FREE: u64 = 0;
    pub const BUSY: u64 = 1;
    pub const READY: u64 = 2;
}
