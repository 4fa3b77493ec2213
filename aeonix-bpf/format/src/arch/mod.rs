//! What depends on the processor.

pub mod syscall_numbers;
pub mod syscall_table;
pub mod x86_64;
