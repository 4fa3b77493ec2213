//! What the translation asks of the compiler about the kernel and the traced programs.

use aeonix_format::arch::Abi;
use aeonix_format::btf::{CType, Declaration, FixedLayout};

/// Hooks are spelled as in Aeonix, and patterns have `*`. An error is a sentence for the user.
pub trait Target {
    fn abi(&self) -> &'static Abi;

    /// A struct, union, enum or typedef of a binary, or else of the kernel.
    fn named_type(&self, binary: Option<&str>, name: &str) -> Result<Option<CType>, String>;

    /// The names of the kernel's types that match.
    fn type_names(&self, pattern: &str) -> Vec<String>;

    /// A kernel enumerator's value, and its enum's name, which may be empty.
    fn enumerator(&self, name: &str) -> Option<(i64, String)>;

    /// A kernel enum's name and enumerators.
    fn enumeration(&self, ty: &CType) -> (String, Vec<(String, i64)>);

    fn member(&self, owner: &CType, name: &str) -> Option<CType>;

    fn layout(&self, structure: &CType) -> Option<FixedLayout>;

    fn symbol_size(&self, binary: &str, name: &str) -> Result<u64, String>;

    fn arguments(&self, hook: &str) -> Result<Vec<Argument>, String>;

    /// The same as their source spells them, if that is known.
    fn declaration(&self, hook: &str) -> Result<Option<Declaration>, String>;

    /// `None` if the hook lacks it, or has it in no single word.
    fn word(&self, hook: &str, word: Word) -> Option<CType>;

    /// The hooks that Aeonix takes a pattern for, or none if it refuses it.
    fn places(&self, hook: &str) -> Vec<String>;

    /// The functions that BTF describes, each after its module.
    fn functions(&self, module: &str, name: &str) -> Result<Vec<(String, String)>, String>;

    /// Those that a kprobe can take, in the same form. Unless it must be sure, it may give one that the loader then refuses.
    fn traceable(&self, module: &str, name: &str, is_sure: bool) -> Result<Vec<(String, String)>, String>;

    fn raw_tracepoints(&self, module: &str, name: &str) -> Result<Vec<(String, String)>, String>;

    /// Each after its category.
    fn tracepoints(&self, category: &str, name: &str) -> Result<Vec<(String, String)>, String>;
}

#[derive(Clone, Copy, Debug)]
pub enum Word {
    Argument(u8),
    Result,
}

/// What Aeonix calls `args.NAME`.
#[derive(Clone, Debug)]
pub struct Argument {
    pub name: String,
    pub ty: CType,
    pub passing: Passing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passing {
    /// As a member of that type would be.
    Plain,
    /// A system call's pointer, which Aeonix reads as a `string`.
    Text,
    /// The same for a `list`.
    List,
    /// The registers of a system call.
    Registers,
}
