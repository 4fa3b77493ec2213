//! bpftrace's types, and how two of them join.

use std::fmt;
use std::rc::Rc;

use aeonix_format::IntegerType;
use aeonix_format::btf::{CType, Structure};

#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Void,
    /// A `float` in memory, which has no value.
    Null,
    Bool,
    Int(Int),
    /// With its size.
    String(u32),
    Buffer(u32),
    Pointer(CType),
    /// A pointer to a variable or a map, with the text that reads that and its type in Aeonix. It has no value at run time.
    Reference(Rc<(String, String)>, Rc<Type>),
    /// A struct or an array that has not been read. Its value is its address.
    Memory(CType),
    Array(Rc<Type>, u32),
    Tuple(Vec<Type>),
    Record(Vec<(String, Type)>),
    Stack {
        is_user: bool,
        mode: StackMode,
    },
    Symbol {
        is_user: bool,
    },
    /// What only the loader turns into text: the struct of this name in the standard module.
    Printable(&'static str),
    /// `args`, before it is read.
    Arguments,
    /// What `count()` and its kin give. Its value is the number to record.
    Sample(Aggregation, Int),
    /// A type in the place of a value.
    Name(Rc<Type>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Int {
    pub bits: u8,
    pub is_signed: bool,
    /// Only literals from 0 up have reached it, so it takes the sign of what it meets.
    pub is_flexible: bool,
    /// Its values are from 0 to below 2 to this power. 64 says nothing.
    pub width: u8,
    pub names: Option<Rc<Enumeration>>,
    /// Whether it is a time since 1970, rather than since boot.
    pub is_wall: bool,
}

#[derive(Debug, PartialEq)]
pub enum Enumeration {
    /// By its name.
    Kernel(String),
    Listed(Rc<[(String, i64)]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StackMode {
    Bpftrace,
    Perf,
    Raw,
    BuildId,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Aggregation {
    Count,
    Sum,
    /// `min`, `max` or `mean`.
    Figure(&'static str),
    Stats,
    /// With its type in Aeonix.
    Histogram(String),
    Series {
        length: i128,
        intervals: i128,
        how: String,
    },
}

impl StackMode {
    const ALL: [StackMode; 4] = [StackMode::Bpftrace, StackMode::Perf, StackMode::Raw, StackMode::BuildId];

    pub fn name(self) -> &'static str {
        ["bpftrace", "perf", "raw", "build_id"][self as usize]
    }

    pub fn named(name: &str) -> Option<StackMode> {
        StackMode::ALL.into_iter().find(|mode| mode.name() == name)
    }
}

impl Int {
    pub const fn new(bits: u8, is_signed: bool) -> Int {
        Int {
            bits,
            is_signed,
            is_flexible: false,
            width: if is_signed { 64 } else { bits },
            names: None,
            is_wall: false,
        }
    }

    /// A `uint64` that is known to be below 2 to that power.
    pub fn below(width: u8) -> Int {
        Int { width: width.min(64), ..Int::new(64, false) }
    }

    pub fn of_literal(number: i128) -> Int {
        let Some(bits) = [8, 16, 32, 64].into_iter().find(|bits| matches!(number >> (bits - 1), 0 | -1))
        else {
            return Int::new(64, false);
        };
        let width = if number < 0 { 64 } else { (128 - number.leading_zeros()) as u8 };
        Int { is_flexible: number >= 0, width, ..Int::new(bits, true) }
    }

    /// Whether it can be negative.
    pub fn has_sign(&self) -> bool {
        self.is_signed && !self.is_flexible
    }

    /// The Aeonix type that holds it. Most unsigned values fit an `int`, which mixes with others without casts.
    pub fn spelling(&self) -> &'static str {
        if self.is_signed || self.width < 64 { "int" } else { "u64" }
    }

    /// The value of this type with the same low bits.
    pub fn wrap(&self, number: i128) -> i128 {
        let spare = 128 - self.bits;
        if self.is_signed { number << spare >> spare } else { ((number << spare) as u128 >> spare) as i128 }
    }

    fn join(&self, other: &Int) -> Int {
        let (is_signed, bits) = match (self, other) {
            _ if self.is_flexible => (other.is_signed, self.bits.max(other.bits)),
            _ if other.is_flexible || self.is_signed == other.is_signed => {
                (self.is_signed, self.bits.max(other.bits))
            }
            _ => (
                true,
                [self, other]
                    .map(|it| if it.is_signed { it.bits } else { it.bits * 2 })
                    .into_iter()
                    .fold(8, u8::max),
            ),
        };
        // Few steps, so that a counter's type settles in few passes.
        let widest = self.width.max(other.width);
        let width = [8, 16, 32, 63].into_iter().find(|&width| width >= widest).unwrap_or(64);
        Int {
            is_flexible: self.is_flexible && other.is_flexible,
            width: if self.width == other.width { self.width } else { width },
            names: self.names.clone().filter(|_| self.names == other.names),
            is_wall: self.is_wall || other.is_wall,
            ..Int::new(bits.min(64), is_signed)
        }
    }
}

impl From<IntegerType> for Int {
    fn from(IntegerType { bits, signed }: IntegerType) -> Int {
        Int::new(bits, signed)
    }
}

impl Type {
    pub const U64: Type = Type::Int(Int::new(64, false));

    /// The type that can hold the values of both, if there is one.
    pub fn join(&self, other: &Type) -> Option<Type> {
        Some(match (self, other) {
            _ if self == other => self.clone(),
            (Type::Int(one), Type::Int(other)) => Type::Int(one.join(other)),
            (Type::Int(int), Type::Bool) | (Type::Bool, Type::Int(int)) => {
                Type::Int(int.join(&Int::of_literal(1)))
            }
            (Type::String(one), Type::String(other)) => Type::String(*one.max(other)),
            (Type::Buffer(one), Type::Buffer(other)) => Type::Buffer(*one.max(other)),
            (Type::Pointer(CType::Void) | Type::Int(Int { is_flexible: true, .. }), Type::Pointer(_)) => {
                other.clone()
            }
            (Type::Pointer(_), Type::Pointer(CType::Void) | Type::Int(Int { is_flexible: true, .. })) => {
                self.clone()
            }
            (Type::Pointer(one), Type::Pointer(other)) if is_alike(one, other) => self.clone(),
            // The place's own type may have widened since the last pass.
            (Type::Reference(one, _), Type::Reference(same, _)) if one.0 == same.0 => other.clone(),
            (Type::Array(one, length), Type::Array(other, same)) if length == same => {
                Type::Array(one.join(other)?.into(), *length)
            }
            (Type::Tuple(one), Type::Tuple(other)) if one.len() == other.len() => {
                Type::Tuple(one.iter().zip(other).map(|(one, other)| one.join(other)).collect::<Option<_>>()?)
            }
            (Type::Record(one), Type::Record(other)) if one.len() == other.len() => {
                let field = |(name, one): &(String, Type)| {
                    Some((name.clone(), one.join(&other.iter().find(|(known, _)| known == name)?.1)?))
                };
                Type::Record(one.iter().map(field).collect::<Option<_>>()?)
            }
            (Type::Sample(kind, one), Type::Sample(same, other)) if kind == same => {
                Type::Sample(kind.clone(), one.join(other))
            }
            _ => return None,
        })
    }

    /// The types of a tuple's, a record's or an array's parts.
    pub fn parts(&self) -> Vec<&Type> {
        match self {
            Type::Array(element, length) => vec![element; *length as usize],
            Type::Tuple(parts) => parts.iter().collect(),
            Type::Record(fields) => fields.iter().map(|(_, ty)| ty).collect(),
            _ => Vec::new(),
        }
    }

    /// How many values it is made of, at all levels.
    pub fn weight(&self) -> usize {
        1 + self.parts().into_iter().map(Type::weight).sum::<usize>()
    }

    /// What `typeinfo` calls its kind.
    pub fn kind(&self) -> String {
        match self {
            Type::Int(_) => "int".into(),
            Type::String(_) => "string".into(),
            Type::Buffer(_) => "buffer".into(),
            Type::Pointer(_) | Type::Reference(..) => "pointer".into(),
            Type::Array(..) | Type::Memory(CType::Array(..)) => "array".into(),
            Type::Tuple(_) => "tuple".into(),
            Type::Record(_) => "record".into(),
            Type::Memory(_) | Type::Arguments => "c_struct".into(),
            _ => self.to_string(),
        }
    }
}

/// Whether pointers to the two can stand for each other. The kernel and a script spell a byte in several ways.
fn is_alike(one: &CType, other: &CType) -> bool {
    match (one, other) {
        (CType::Pointer(one), CType::Pointer(other)) => is_alike(one, other),
        _ => {
            one == other
                || one.integer().zip(other.integer()).is_some_and(|(one, other)| one.bits == other.bits)
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Type::Void => "void".into(),
            Type::Null => "none".into(),
            Type::Bool => "bool".into(),
            Type::Int(Int { bits, is_signed, .. }) => {
                format!("{}int{bits}", if *is_signed { "" } else { "u" })
            }
            Type::String(size) => format!("string[{size}]"),
            Type::Buffer(size) => format!("buffer[{size}]"),
            Type::Pointer(pointee) => format!("{} *", c_name(pointee)),
            Type::Reference(_, ty) => format!("{ty} *"),
            Type::Memory(ty) => c_name(ty),
            Type::Array(element, length) => format!("{element}[{length}]"),
            Type::Tuple(parts) => {
                format!("({})", parts.iter().map(Type::to_string).collect::<Vec<_>>().join(","))
            }
            Type::Record(fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, ty)| format!(".{name} = {ty}")).collect();
                format!("record {{ {} }}", fields.join(", "))
            }
            Type::Stack { is_user, .. } => if *is_user { "ustack" } else { "kstack" }.into(),
            Type::Symbol { is_user } => if *is_user { "usym_t" } else { "ksym_t" }.into(),
            Type::Printable(name) => name.to_ascii_lowercase(),
            Type::Arguments => "args".into(),
            Type::Sample(Aggregation::Count, _) => "count_t".into(),
            Type::Sample(Aggregation::Sum, _) => "sum_t".into(),
            Type::Sample(Aggregation::Figure(name), _) => format!("{}_t", name.replace("mean", "avg")),
            Type::Sample(Aggregation::Stats, _) => "stats_t".into(),
            Type::Sample(Aggregation::Histogram(ty), _) => ty.clone(),
            Type::Sample(Aggregation::Series { .. }, _) => "tseries_t".into(),
            Type::Name(ty) => format!("the type {ty}"),
        };
        formatter.write_str(&text)
    }
}

/// As C spells it.
pub fn c_name(ty: &CType) -> String {
    match ty {
        CType::Pointer(pointee) => format!("{} *", c_name(pointee)).replace("* *", "**"),
        CType::Array(element, length) => format!("{}[{length}]", c_name(element)),
        CType::Structure(Structure { is_union, .. }) => {
            let name = ty.name().map_or("(anonymous)", |name| &name.name);
            format!("{} {name}", if *is_union { "union" } else { "struct" })
        }
        CType::Fixed(structure) => format!("struct {}", structure.name.trim_start_matches("binary.")),
        CType::Float(bits) => if *bits == 32 { "float" } else { "double" }.into(),
        CType::Integer(integer) | CType::Enum(integer, _) | CType::FixedEnum(integer, _) => {
            let name = ["char", "short", "int", "long"][(integer.bits / 8).trailing_zeros().min(3) as usize];
            format!("{}{name}", if integer.signed { "" } else { "unsigned " })
        }
        CType::Void | CType::Bool | CType::Character | CType::Slice(_) => ty.to_string(),
    }
}
