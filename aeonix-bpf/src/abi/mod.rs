//! All that the loader may know about a compiled program, and what it shares with the interpreter.

mod addresses;
mod breakpoints;
mod config;
mod consistency;
mod cursor;
mod escaping;
mod figures;
#[doc(hidden)]
pub mod flags;
pub(crate) mod float;
mod interface;
mod layout;
mod manifest;
pub mod memory;
mod object;
pub mod owned;
mod probes;
mod relocations;
#[doc(hidden)]
pub mod runtime;
mod sink;
mod sinks;
mod snapshot;
pub mod symbols;
#[cfg(test)]
mod tests;
mod text;
mod user_hooks;
mod value;

pub use addresses::*;
pub use breakpoints::*;
pub use config::*;
pub use cursor::word_at;
pub use escaping::*;
pub use figures::*;
pub use interface::*;
pub use layout::*;
pub use manifest::*;
pub use probes::*;
pub use relocations::*;
pub use sink::*;
pub use sinks::*;
pub use snapshot::*;
pub use text::*;
pub use user_hooks::*;
pub use value::*;

pub use self::object::*;
