//! What a program reads from its hook, from the kernel's structures and from memory.

mod builtins;
mod by_value;
mod context;
mod memory;
mod names;
mod relocations;

pub use self::by_value::ByValue;
pub use self::memory::Memory;
pub use self::relocations::{Relocations, keep_used};
