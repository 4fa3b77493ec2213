//! The parts of the `aeonix-bpf` command. They are no part of the library.

pub mod arguments;
pub mod fmt;
pub mod inspect;
pub mod lsp;
pub mod output;
pub mod signals;
pub mod test;
