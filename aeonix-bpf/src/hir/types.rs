//! The types of values.

use std::fmt;
use std::ops::RangeInclusive;
use std::rc::Rc;

use aeonix_format::btf::CType;
use aeonix_format::{Buckets, IntegerType, TextKind, WORD, summary};

/// The type of a value. How much room a string needs is no part of it: lowering works that out.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    /// Of a statement, or of a call without a result.
    Nothing,
    /// Of an expression that never yields, such as `exit`. It fits wherever a value is wanted, so the checker
    /// also gives it to an expression with an error, which then causes no others.
    Never,
    Bool,
    /// A narrow integer is held widened to 64 bits, so widening it takes no cast.
    Integer(IntegerType),
    Float,
    Text(TextKind),
    Tuple(Rc<[Type]>),
    /// A struct or a record.
    Record(Rc<RecordType>),
    Array(Rc<Type>, u32),
    Option(Rc<Type>),
    /// A `bool` that tells whether it is an `Err`, and the payloads of `Ok` and of `Err`.
    Result(Rc<[Type; 3]>),
    /// Its only field is its content.
    Distinct(Rc<DistinctType>),
    /// An address in the kernel or in a traced process.
    Pointer(Rc<CType>),
    /// The number of a unit.
    Unit(Rc<UnitType>),
    /// A `hist` with these buckets, or else `stats`, as a field of a map's values. Only its methods and `emitln` take it.
    Summary(Option<Buckets>),
    /// A tag, and a field for each type that it can hold.
    Dynamic(Rc<[Type]>),
    /// Of a parameter. No value has it.
    Reference(Rc<Referent>),
}

impl Type {
    pub const INT: Type = Type::Integer(IntegerType::INT);
    pub const U64: Type = Type::Integer(IntegerType::U64);
    pub const STRING: Type = Type::Text(TextKind::String);
    pub const BYTES: Type = Type::Text(TextKind::Bytes);
    pub const LIST: Type = Type::Text(TextKind::List);

    /// The types that one word names.
    pub const NAMED: [(&str, Type); 18] = [
        ("int", Type::INT),
        ("float", Type::Float),
        ("bool", Type::Bool),
        ("string", Type::STRING),
        ("bytes", Type::BYTES),
        ("i8", Type::Integer(IntegerType { bits: 8, signed: true })),
        ("i16", Type::Integer(IntegerType { bits: 16, signed: true })),
        ("i32", Type::Integer(IntegerType { bits: 32, signed: true })),
        ("i64", Type::INT),
        ("u8", Type::Integer(IntegerType { bits: 8, signed: false })),
        ("u16", Type::Integer(IntegerType { bits: 16, signed: false })),
        ("u32", Type::Integer(IntegerType { bits: 32, signed: false })),
        ("u64", Type::U64),
        ("list", Type::LIST),
        ("kstack", Type::Text(TextKind::KernelStack)),
        ("ustack", Type::Text(TextKind::UserStack)),
        ("ksymbol", Type::Text(TextKind::KernelSymbol)),
        ("usymbol", Type::Text(TextKind::UserSymbol)),
    ];

    pub fn result(ok: Type, err: Type) -> Type {
        Type::Result(Rc::new([Type::Bool, ok, err]))
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Type::Integer(_))
    }

    pub fn is_pointer(&self) -> bool {
        matches!(self, Type::Pointer(_))
    }

    /// Whether it is a summary, or a record with one.
    pub fn has_summary(&self) -> bool {
        match self {
            Type::Record(record) => record.fields.iter().any(|(_, field)| matches!(field, Type::Summary(_))),
            other => matches!(other, Type::Summary(_)),
        }
    }

    pub fn is_dynamic(&self) -> bool {
        matches!(self, Type::Dynamic(_))
    }

    /// Whether it is a reference, or the type of a unit that takes one. No value has such a type.
    pub fn is_only_for_aliases(&self) -> bool {
        match self {
            Type::Unit(unit) => unit.parameters.iter().any(Type::is_only_for_aliases),
            other => matches!(other, Type::Reference(_)),
        }
    }

    pub fn is_unit(&self) -> bool {
        matches!(self, Type::Unit(_))
    }

    /// An array of entries, which are structs of a name that no declaration can have.
    pub fn table(key: Type, value: Type, length: u32) -> Type {
        let fields = vec![("key".into(), key), ("value".into(), value)];
        Type::Array(
            Type::Record(Rc::new(RecordType { declared: Some((0, String::new())), fields })).into(),
            length,
        )
    }

    pub fn is_table(&self) -> bool {
        let is_entry =
            |record: &RecordType| record.declared.as_ref().is_some_and(|(_, name)| name.is_empty());
        matches!(self, Type::Array(element, _) if matches!(&**element, Type::Record(record) if is_entry(record)))
    }

    /// The same as a C type, if memory can hold its values as they stand.
    pub fn in_memory(&self) -> Option<CType> {
        match self {
            Type::Bool => Some(CType::Bool),
            Type::Integer(integer) => Some(CType::Integer(*integer)),
            Type::Float => Some(CType::Float(64)),
            Type::Pointer(pointee) => Some(CType::Pointer(pointee.clone())),
            _ => None,
        }
    }

    /// Whether it is `string` or `bytes`. Lists, stacks and symbols are only stored as text is.
    pub fn is_text(&self) -> bool {
        matches!(*self, Type::STRING | Type::BYTES)
    }

    /// The type that a value of this one has once it is read: a narrow integer becomes an `int`.
    pub fn widened(&self) -> Type {
        if self.is_integer() && *self != Type::U64 { Type::INT } else { self.clone() }
    }

    /// The values of an integer type, or 0 and 1 for any other.
    pub fn values(&self) -> RangeInclusive<i128> {
        match self {
            Type::Integer(IntegerType { bits, signed: true }) => -(1 << (bits - 1))..=(1 << (bits - 1)) - 1,
            Type::Integer(IntegerType { bits, signed: false }) => 0..=(1 << bits) - 1,
            Type::Pointer(_) => Type::INT.values(),
            _ => 0..=1,
        }
    }

    /// The number that 64 bits of this type stand for.
    pub fn true_value(&self, bits: i64) -> i128 {
        if *self == Type::U64 { (bits as u64).into() } else { bits.into() }
    }
}

/// What a type amounts to.
pub struct Measure {
    pub parts: u64,
    pub depth: u64,
    /// In bytes, with every text empty.
    pub size: u64,
}

/// Types by their parts.
impl Type {
    /// The types directly inside it.
    pub fn parts(&self) -> Vec<&Type> {
        match self {
            Type::Tuple(elements) | Type::Dynamic(elements) => elements.iter().collect(),
            Type::Record(record) => record.fields.iter().map(|(_, ty)| ty).collect(),
            Type::Array(only, _) | Type::Option(only) => vec![only],
            Type::Result(fields) => fields.iter().collect(),
            Type::Distinct(distinct) => vec![&distinct.content],
            _ => Vec::new(),
        }
    }

    /// Whether it, or a type anywhere inside it, passes the test.
    pub fn holds(&self, test: fn(&Type) -> bool) -> bool {
        test(self) || self.parts().into_iter().any(|part| part.holds(test))
    }

    pub fn has_holes(&self) -> bool {
        self.holds(|ty| *ty == Type::Never)
    }

    pub fn holds_array(&self) -> bool {
        self.holds(|ty| matches!(ty, Type::Array(..)))
    }

    /// Whether the two are made of parts in the same way, whatever the types of those. A record's fields may
    /// come in another order.
    pub fn has_form_of(&self, other: &Type) -> bool {
        match (self, other) {
            (Type::Tuple(mine), Type::Tuple(theirs)) => mine.len() == theirs.len(),
            (Type::Array(_, mine), Type::Array(_, theirs)) => mine == theirs,
            (Type::Option(_), Type::Option(_)) | (Type::Result(_), Type::Result(_)) => true,
            (Type::Record(mine), Type::Record(theirs)) => {
                mine.declared == theirs.declared && mine.sorted_names() == theirs.sorted_names()
            }
            _ => false,
        }
    }

    /// Where the part at `position` in `other`, which has the same form, lies in this type.
    pub fn position_of_part(&self, other: &Type, position: usize) -> usize {
        match (self, other) {
            (Type::Record(mine), Type::Record(theirs))
                if mine.fields[position].0 != theirs.fields[position].0 =>
            {
                mine.position(&theirs.fields[position].0).unwrap_or(position)
            }
            _ => position,
        }
    }

    /// Whether they have one form and order at every level, and each two other types in one place pass the test.
    pub fn agrees_with(&self, other: &Type, test: fn(&Type, &Type) -> bool) -> bool {
        if self == other || !self.has_form_of(other) {
            return self == other || test(self, other);
        }
        let mut pairs = self.parts().into_iter().zip(other.parts()).enumerate();
        pairs.all(|(at, (mine, theirs))| {
            self.position_of_part(other, at) == at && mine.agrees_with(theirs, test)
        })
    }

    /// Whether its values are values of `other` as they stand.
    pub fn widens_to(&self, other: &Type) -> bool {
        !self.holds_array()
            && self.agrees_with(other, |mine, theirs| mine.is_integer() && mine.widened() == *theirs)
    }

    /// This type with its holes filled from `other`, and if asked, its integers widened to suit `other`'s too.
    pub fn merged(&self, other: &Type, widen: bool) -> Type {
        match (self, other) {
            _ if self == other => return self.clone(),
            (Type::Never, _) => return other.clone(),
            (Type::Integer(_), &Type::U64) if widen => return Type::U64,
            (Type::Integer(_), Type::Float) if widen => return Type::Float,
            (Type::Integer(_), Type::Integer(_)) if widen => return self.widened(),
            _ if !self.has_form_of(other) => return self.clone(),
            _ => {}
        }
        let theirs = other.parts();
        let mine = self.parts().into_iter().enumerate();
        self.with_parts(
            mine.map(|(at, part)| part.merged(theirs[other.position_of_part(self, at)], widen)).collect(),
        )
    }

    /// The type of the same form that has these [parts](Self::parts).
    pub fn with_parts(&self, mut parts: Vec<Type>) -> Type {
        match self {
            Type::Array(_, length) => Type::Array(parts.remove(0).into(), *length),
            Type::Option(_) => Type::Option(parts.remove(0).into()),
            Type::Result(_) => Type::result(parts.remove(1), parts.remove(1)),
            Type::Distinct(_) | Type::Dynamic(_) => self.clone(),
            Type::Record(record) => {
                let fields = record.fields.iter().map(|(name, _)| name.clone()).zip(parts).collect();
                Type::Record(Rc::new(RecordType { declared: record.declared.clone(), fields }))
            }
            _ => Type::Tuple(parts.into()),
        }
    }

    /// It stops counting soon after `most_parts`.
    pub fn measure(&self, most_parts: u64) -> Measure {
        let mut whole = Measure { parts: 0, depth: 0, size: 0 };
        let parts = match self {
            Type::Unit(unit) => unit.parameters.iter().chain([&unit.result]).collect(),
            _ => self.parts(),
        };
        for part in parts {
            if whole.parts > most_parts {
                break;
            }
            let Measure { parts, depth, size } = part.measure(most_parts);
            whole = Measure {
                parts: whole.parts + parts + 1,
                depth: whole.depth.max(depth + 1),
                size: whole.size + size,
            };
        }
        whole.size = match self {
            Type::Tuple(_) | Type::Record(_) | Type::Result(_) | Type::Distinct(_) | Type::Dynamic(_) => {
                whole.size
            }
            Type::Array(_, length) => whole.size * u64::from(*length),
            Type::Unit(_) => WORD.into(),
            Type::Summary(buckets) => summary::size(*buckets).into(),
            _ => whole.size + u64::from(WORD),
        };
        whole
    }
}

impl RecordType {
    pub fn position(&self, field: &str) -> Option<usize> {
        self.names().position(|name| name == field)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|(name, _)| name.as_str())
    }

    fn sorted_names(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.names().collect();
        names.sort_unstable();
        names
    }
}

impl fmt::Display for Type {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let list = |items: Vec<String>| format!("({})", items.join(", "));
        formatter.write_str(&match self {
            Type::Nothing => "nothing".to_owned(),
            Type::Never => "_".to_owned(),
            Type::Bool | Type::Integer(_) | Type::Float | Type::Text(_) => {
                Type::NAMED.iter().find(|(_, ty)| ty == self).map_or("int", |(name, _)| name).to_owned()
            }
            Type::Tuple(elements) if elements.len() == 1 => format!("({},)", elements[0]),
            Type::Tuple(elements) => list(elements.iter().map(Type::to_string).collect()),
            Type::Record(record) => match &record.declared {
                Some((_, name)) => name.clone(),
                None => list(record.fields.iter().map(|(name, ty)| format!("{name}: {ty}")).collect()),
            },
            Type::Array(entry, length) if self.is_table() => {
                format!("[{}: {}; {length}]", entry.parts()[0], entry.parts()[1])
            }
            Type::Unit(unit) => {
                let parameters = list(unit.parameters.iter().map(Type::to_string).collect());
                match &unit.result {
                    Type::Nothing => format!("unit{parameters}"),
                    result => format!("unit{parameters} -> {result}"),
                }
            }
            Type::Array(element, length) => format!("[{element}; {length}]"),
            Type::Option(payload) => format!("Option<{payload}>"),
            Type::Result(fields) => format!("Result<{}, {}>", fields[1], fields[2]),
            Type::Distinct(distinct) => distinct.name.clone(),
            Type::Pointer(pointee) => format!("*{pointee}"),
            Type::Summary(buckets) => summary::type_name(*buckets),
            Type::Dynamic(_) => "dynamic".to_owned(),
            Type::Reference(referent) => match &referent.keys {
                Some(keys) => format!("&map<{keys}, {}>", referent.content),
                None => format!("&{}", referent.content),
            },
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RecordType {
    /// A struct's file and name. Records have none, and are the same type if their fields are.
    pub declared: Option<(u32, String)>,
    pub fields: Vec<(String, Type)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UnitType {
    pub parameters: Vec<Type>,
    pub result: Type,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct DistinctType {
    pub file: u32,
    pub name: String,
    pub content: Type,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Referent {
    /// Those of a whole map.
    pub keys: Option<Type>,
    pub content: Type,
}
