//! The back end: from SSA to eBPF machine code.
//!
//! It chooses each state's [`storage`], and cuts each entry into pieces without loops in [`segment`]. [`codegen`] then
//! selects instructions, allocates registers and emits the code, with calls of the runtime [`routines`].

#[cfg(test)]
mod benchmark_jobs;
mod codegen;
pub mod isa;
pub(crate) mod limits;
mod routines;
mod segment;
mod storage;

use aeonix_format::Build;

use self::codegen::entry::EntryCompiler;
use self::isa::image::Image;
use self::storage::StoragePlan;
pub use self::storage::{add_expiry_hooks, add_overflows};
use crate::ir::Module;
use crate::refusal::Refusal;

/// Gives code that the verifier accepts, or says which of its limits the program is past.
pub fn generate(module: &Module, build: Build) -> Result<Image, Refusal> {
    let storage = StoragePlan::new(module);
    let module = &*storage.without_task_keys(module);
    let spare_programs = limits::check(module, &storage, build)?;
    let mut compiler = EntryCompiler::new(module, &storage, build, spare_programs);
    module.entries.iter().try_for_each(|entry| compiler.compile(entry))?;
    routines::support::add_support_programs(&mut compiler.builder);
    Ok(compiler.builder.image)
}

/// A name from the source as part of a symbol, in the characters and length that the kernel takes.
fn identifier(name: &str) -> String {
    name.chars().take(64).map(|each| if each.is_ascii_alphanumeric() { each } else { '_' }).collect()
}
