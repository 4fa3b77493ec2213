//! The IR as text, for `--emit ir` and for tests.
//!
//! ```text
//! slot0 16
//! entry f0 "main"
//!
//! function f0 "main" -> 1 @3:1
//! b0:
//!     v0 = intrinsic cpu  @4:9
//!     store word slot0+8, v0
//!     branch equal v0, 0, b1(0), b1(2)
//! b1(v1):
//!     return v1
//! ```
//!
//! Each line is one item, and `//` starts a comment. A location (`@line:column`, after `file:` unless that is 0)
//! holds until the next one. The parts of the manifest are JSON, and bytes are hex. Parsing what was printed gives
//! the same module, except that a function forgets value numbers above the highest one that it mentions.

pub mod parse;
mod print;
mod syntax;
#[cfg(test)]
mod tests;
mod tokens;

pub use self::parse::parse;
