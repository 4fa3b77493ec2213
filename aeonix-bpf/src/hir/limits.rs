//! The bounds on what a program may declare. docs/limits.md lists them.

use aeonix_format::TEXT_LIMIT;

/// The most bytes of one value. Here a string counts as empty; lowering knows how much room each needs.
pub const LARGEST_VALUE: u32 = 1 << 20;

/// The most fields and elements in one type, at all levels. An array's element counts once.
pub const TYPE_PARTS: u64 = 4096;

/// How deep types may nest. The manifest's JSON takes four levels for each, and its reader stops at 128.
pub const TYPE_DEPTH: u64 = 24;

/// The most variables in one unit.
pub const LOCALS: usize = 100_000;

/// No string is longer.
pub const FORMAT_WIDTH: u32 = TEXT_LIMIT;

/// The most buckets of a `hist(low, high, step)`, besides the two for values outside it.
pub const BUCKETS: u32 = 10_000;

/// The most keys of a map. The kernel sets 16 bytes aside for each, whether it is used or not.
pub const CAPACITY: u32 = 1 << 24;

/// The most steps of the interpreter that all of a program's top-level values may take while it is compiled.
pub const COMPILE_TIME_STEPS: u64 = 20_000_000;

/// The bytes of source that are checked again for calls that take a block or a reference.
pub const EXPANDED_TEXT: usize = 2 << 20;

/// The expressions and blocks that may be open around such a call.
pub const EXPANSION_DEPTH: usize = 256;
