//! The C types of the kernel and of traced programs, as far as the language tells them apart.

use std::fmt;
use std::rc::Rc;

use crate::{IntegerType, KernelTypeName, Member, MemberKind};

/// Typedefs and qualifiers are seen through.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CType {
    /// Also whatever has no value in the language, such as a function.
    Void,
    Bool,
    Integer(IntegerType),
    /// A byte of a string.
    Character,
    Enum(IntegerType, EnumId),
    Pointer(Rc<CType>),
    /// A flexible array has length 0.
    Array(Rc<CType>, u32),
    Structure(Structure),
    // The rest are only in traced programs, whose layouts are known when compiling.
    /// Of this many bits.
    Float(u8),
    /// A Go `string` or a Rust `&str`, with the offsets of its address and its length.
    Slice([u8; 2]),
    FixedEnum(IntegerType, Rc<[(String, i64)]>),
    Fixed(FixedStruct),
}

/// A struct or a union whose layout is fixed. Debug information repeats a type for each source file, so two are equal if
/// their names are.
#[derive(Clone, Debug, Eq)]
pub struct FixedStruct {
    /// As source would write it.
    pub name: Rc<str>,
    /// The position of its binary among the program's, or `None` for a `#c struct`.
    pub binary: Option<u32>,
    /// Where its members are described.
    pub id: u64,
}

impl PartialEq for FixedStruct {
    fn eq(&self, other: &FixedStruct) -> bool {
        (&self.name, self.binary) == (&other.name, other.binary)
    }
}

impl std::hash::Hash for FixedStruct {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// How a [`FixedStruct`] lies in memory.
#[derive(Clone, Debug, Default)]
pub struct FixedLayout {
    pub size: u64,
    pub members: Vec<FixedMember>,
}

#[derive(Clone, Debug)]
pub struct FixedMember {
    pub name: String,
    pub ty: CType,
    pub bit_offset: u64,
    /// Of a bit field; else 0.
    pub bits: u64,
}

/// An enum of the compiling kernel.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EnumId {
    pub module: Option<String>,
    /// Each module numbers its types on from the kernel's.
    pub id: u32,
}

/// A struct or a union. It is known by name, so that it means the same on every kernel.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Structure {
    /// Itself, or if it has no name, the nearest type around it that has. Behind a pointer there may be none.
    pub root: Option<KernelTypeName>,
    /// The members from the root to it.
    pub path: Vec<Member>,
    pub is_union: bool,
}

impl Structure {
    /// A member that is a struct. One without a name is known by the way to it.
    pub fn around(&self, name: String, inner: Structure) -> Structure {
        if inner.root.is_some() {
            return inner;
        }
        let kind = CType::Structure(inner.clone()).member_kind();
        let path = self.path.iter().cloned().chain([Member { name, kind }]).collect();
        Structure { root: self.root.clone(), path, ..inner }
    }
}

impl CType {
    pub const INT: CType = CType::Integer(IntegerType::INT);
    pub const BYTE: IntegerType = IntegerType { bits: 8, signed: false };

    pub fn named(root: KernelTypeName) -> CType {
        CType::Structure(Structure {
            is_union: root.kind == MemberKind::Union,
            root: Some(root),
            path: Vec::new(),
        })
    }

    /// The type that a declaration in a tracepoint's format names, if it is one of the usual ones.
    pub fn declared(text: &str) -> Option<CType> {
        if let Some((pointee, _)) = text.rsplit_once('*') {
            return Some(CType::Pointer(CType::declared(pointee).unwrap_or(CType::Void).into()));
        }
        let words: Vec<&str> =
            text.split_whitespace().filter(|word| !["const", "volatile"].contains(word)).collect();
        let named =
            |kind, name: &str| Some(CType::named(KernelTypeName { kind, ..KernelTypeName::structure(name) }));
        let (bits, signed) = match words.join(" ").trim_start_matches("__") {
            _ if let ["struct", name] = words[..] => return named(MemberKind::Struct, name),
            _ if let ["union", name] = words[..] => return named(MemberKind::Union, name),
            _ if let ["enum", _] = words[..] => (32, false),
            "char" => return Some(CType::Character),
            "bool" => return Some(CType::Bool),
            "cap_user_header_t" | "cap_user_data_t" => return Some(CType::Pointer(CType::Void.into())),
            "s8" | "signed char" => (8, true),
            "u8" | "unsigned char" | "uint8_t" => (8, false),
            "s16" | "short" => (16, true),
            "u16" | "unsigned short" | "umode_t" => (16, false),
            "s32" | "int" | "pid_t" | "clockid_t" | "timer_t" | "mqd_t" | "key_t" | "key_serial_t"
            | "rwf_t" => (32, true),
            "u32" | "unsigned" | "unsigned int" | "uid_t" | "gid_t" | "qid_t" => (32, false),
            "s64" | "long" | "long long" | "off_t" | "loff_t" => (64, true),
            "u64" | "unsigned long" | "unsigned long long" | "size_t" | "aio_context_t" => (64, false),
            _ => return None,
        };
        Some(CType::Integer(IntegerType { bits, signed }))
    }

    /// The bits that make up one of its values, if it is a scalar.
    pub fn integer(&self) -> Option<IntegerType> {
        match self {
            CType::Integer(integer) | CType::Enum(integer, _) | CType::FixedEnum(integer, _) => {
                Some(*integer)
            }
            &CType::Float(bits) => Some(IntegerType { bits, signed: false }),
            CType::Bool | CType::Character => Some(CType::BYTE),
            CType::Pointer(_) => Some(IntegerType::U64),
            CType::Void | CType::Array(..) | CType::Structure(_) | CType::Slice(_) | CType::Fixed(_) => None,
        }
    }

    /// The integer with the same bits that reads as an `int`.
    pub fn as_plain_integer(&self) -> CType {
        CType::Integer(self.integer().filter(|integer| integer.bits < 64).unwrap_or(IntegerType::INT))
    }

    pub fn member_kind(&self) -> MemberKind {
        match self {
            CType::Void | CType::Bool | CType::Integer(_) | CType::Character | CType::Float(_) => {
                MemberKind::Integer
            }
            CType::Enum(..) | CType::FixedEnum(..) => MemberKind::Enum,
            CType::Pointer(_) => MemberKind::Pointer,
            CType::Array(element, _) => MemberKind::Array(Box::new(element.member_kind())),
            CType::Structure(Structure { is_union: true, .. }) => MemberKind::Union,
            CType::Structure(_) | CType::Slice(_) | CType::Fixed(_) => MemberKind::Struct,
        }
    }

    /// The name of a struct or union that has one.
    pub fn name(&self) -> Option<&KernelTypeName> {
        match self {
            CType::Structure(Structure { root, path, .. }) if path.is_empty() => root.as_ref(),
            _ => None,
        }
    }
}

impl fmt::Display for CType {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            CType::Void => formatter.write_str("void"),
            CType::Bool => formatter.write_str("bool"),
            CType::Character => formatter.write_str("char"),
            CType::Integer(IntegerType::INT) => formatter.write_str("int"),
            CType::Integer(IntegerType { bits, signed })
            | CType::Enum(IntegerType { bits, signed }, _)
            | CType::FixedEnum(IntegerType { bits, signed }, _) => {
                write!(formatter, "{}{bits}", if *signed { 'i' } else { 'u' })
            }
            CType::Float(_) => formatter.write_str("float"),
            CType::Slice(_) => formatter.write_str("string"),
            CType::Fixed(FixedStruct { name, .. }) => formatter.write_str(name),
            CType::Pointer(pointee) => write!(formatter, "*{pointee}"),
            CType::Array(element, length) => write!(formatter, "[{element}; {length}]"),
            CType::Structure(Structure { root: None, .. }) => {
                formatter.write_str("(a struct without a name)")
            }
            CType::Structure(Structure { root: Some(root), path, .. }) => {
                formatter.write_str("kernel.")?;
                root.module.iter().try_for_each(|module| write!(formatter, "{module}."))?;
                formatter.write_str(&root.name)?;
                path.iter().try_for_each(|member| write!(formatter, ".{}", member.name))
            }
        }
    }
}
