//! What a program needs to know about the kernel that it finds itself on.
//!
//! The values go in a table, which the code reads. So a field that only some kernels have never puts an
//! unloadable instruction in a hook, and the loader can name what is missing before anything is attached.

use serde::{Deserialize, Serialize};

use crate::{Location, Tracepoint, define_index};

define_index!(
    /// An index into [`Interface::relocations`](crate::Interface::relocations).
    RelocationId
);

/// One question about the kernel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relocation {
    /// Where it is first asked.
    pub location: Location,
    /// What about.
    pub subject: Subject,
    /// Whether the program copes with a kernel that lacks the subject. If not, loading there is an error.
    pub optional: bool,
}

/// What can differ between kernels.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    /// A member's offset. The path has more than one step only through members whose type has no name.
    Field {
        /// The type that holds it.
        root: KernelTypeName,
        /// The members on the way.
        path: Vec<Member>,
    },
    /// A type's size.
    Size(KernelTypeName),
    /// An enumerator's value.
    Enumerator {
        /// The module in which the compiler found it. That is searched first.
        module: Option<String>,
        /// The enum's name, which is empty if it has none.
        enumeration: String,
        /// The enumerator's.
        name: String,
    },
    /// A field's offset in a tracepoint's record.
    TracepointField {
        /// The tracepoint.
        tracepoint: Tracepoint,
        /// The field.
        name: String,
    },
    /// The offset of a named parameter in a probe's context, or from the stack pointer.
    Parameter {
        /// The kind of context.
        context: ParameterContext,
        /// The function or the tracepoint.
        owner: String,
        /// The parameter.
        name: String,
        /// Which of its words. Only a struct has more than one.
        word: u8,
    },
    /// A symbol's address.
    Symbol(String),
}

/// A named type in the kernel's BTF.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KernelTypeName {
    /// `Struct` or `Union`.
    pub kind: MemberKind,
    /// Its name.
    pub name: String,
    /// Whether the name is that of a typedef, the type itself having none.
    pub is_typedef: bool,
    /// The module whose definition is meant. That is searched first.
    pub module: Option<String>,
}

impl KernelTypeName {
    /// `struct NAME`
    pub fn structure(name: &str) -> KernelTypeName {
        KernelTypeName { kind: MemberKind::Struct, name: name.to_owned(), is_typedef: false, module: None }
    }
}

/// A member of a struct or union.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    /// Its name.
    pub name: String,
    /// Another kernel's member of that name counts only if it is of this kind.
    pub kind: MemberKind,
}

/// As much of a type as has to agree between kernels.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberKind {
    /// Of any size, bit fields and `bool` too.
    Integer,
    /// Of any size.
    Enum,
    /// To anything.
    Pointer,
    /// Of any content.
    Struct,
    /// Of any content.
    Union,
    /// Of any length.
    Array(Box<MemberKind>),
}

/// Where parameters lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ParameterContext {
    /// In `struct pt_regs`, for a kprobe.
    Registers,
    /// One after the other, for `fentry` and `fexit`.
    Trampoline,
    /// One word each, for a raw tracepoint.
    RawTracepoint,
}

/// The words that the loader writes for one relocation. All are zero if the kernel lacks the subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RelocationValue {
    /// 1 if the kernel has it.
    Exists,
    /// The offset, size, value or address.
    Value,
    /// For a field that is an integer or an enum: how many bytes to read, at most 8. For a parameter: 8 if it is
    /// on the stack.
    Bytes,
    /// For such a field: how far to shift those to the left.
    LeftShift,
    /// And then to the right, which leaves the field's own bits.
    RightShift,
}

impl RelocationValue {
    /// The size of one relocation's words.
    pub const SIZE: u32 = 40;

    /// Where the word lies in [`RELOCATION_SECTION`](crate::memory::RELOCATION_SECTION).
    pub fn offset(self, relocation: RelocationId) -> u32 {
        relocation.0 * Self::SIZE + self as u32 * crate::WORD
    }
}
