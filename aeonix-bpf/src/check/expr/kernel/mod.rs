//! What a program reads from its hook, from the structures of the kernel and of traced programs, and from memory.

mod binary;
mod builtins;
mod by_value;
mod context;
mod fixed;
mod memory;
mod names;
mod relocations;
mod whole;

pub use self::binary::Part;
pub use self::by_value::ByValue;
pub use self::memory::Memory;
pub use self::relocations::{Relocations, keep_used};
