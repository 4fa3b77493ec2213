//! From segments to machine code: instruction selection, register allocation and emission.

pub mod builder;
mod driver;
pub mod emit;
pub mod entry;
mod gate;
mod masks;
pub mod placement;
pub mod program;
mod registers;
mod select;
