//! Values that own their content, for programs that embed the loader.

mod convert;
mod encode;
#[cfg(test)]
mod tests;

pub use self::encode::Misfit;

use crate::{Bucket, Held, Snapshot};

/// A value of the language, or all that a state holds.
///
/// Rust's numbers, `bool`, strings, tuples, options and results turn into one with `into`. Where a value goes into a
/// program, it is checked against the type there. A tuple also serves for an array, a record or a list, and a bare
/// value for `Some`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A `bool`.
    Bool(bool),
    /// An integer of any type but `u64`.
    Int(i64),
    /// A `u64`.
    Unsigned(u64),
    /// A `float`. An integer also serves for one, if it needs no rounding.
    Float(f64),
    /// A pointer.
    Address(u64),
    /// A `string`. One from a traced process may hold any bytes.
    String(Vec<u8>),
    /// A `bytes`.
    Bytes(Vec<u8>),
    /// The strings of a `list`.
    List(Vec<Value>),
    /// The names of the frames of a `kstack` or a `ustack`, the innermost first.
    Stack(Vec<String>),
    /// The name of a `ksymbol` or a `usymbol`.
    Symbol(String),
    /// A tuple. The empty one is the result of a unit that gives nothing.
    Tuple(Vec<Value>),
    /// An array.
    Array(Vec<Value>),
    /// The fields of a record or a struct, in order.
    Record(Vec<(String, Value)>),
    /// An `Option`.
    Option(Option<Box<Value>>),
    /// A `Result`.
    Result(Result<Box<Value>, Box<Value>>),
    /// A `stats` or a `hist`.
    Summary(Summary),
    /// The keys of a map, each with its value.
    Map(Vec<(Value, Value)>),
}

/// The figures of a `stats` or a `hist`. Those of an empty one are zero.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// How many values were recorded.
    pub count: u64,
    /// Their sum, or the nearest `i64` to it.
    pub sum: i64,
    /// Their sum.
    pub exact_sum: i128,
    /// The least.
    pub minimum: i64,
    /// The greatest.
    pub maximum: i64,
    /// The buckets of a `hist` that are not empty, from the lowest up.
    pub buckets: Vec<Bucket>,
}

impl Value {
    /// An integer of any type, if an `i64` holds it.
    pub fn as_int(&self) -> Option<i64> {
        self.number()?.try_into().ok()
    }

    /// A `float`, or an integer that one holds exactly.
    pub fn as_float(&self) -> Option<f64> {
        match self {
            Value::Float(number) => Some(*number),
            _ => crate::float::exactly(self.number()?),
        }
    }

    /// A string, if it is valid UTF-8, or a symbol's name.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Value::String(text) => str::from_utf8(text).ok(),
            Value::Symbol(name) => Some(name),
            _ => None,
        }
    }

    /// A field of a record.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let Value::Record(fields) = self else { return None };
        fields.iter().find_map(|(own, value)| (own == name).then_some(value))
    }

    fn number(&self) -> Option<i128> {
        match *self {
            Value::Int(number) => Some(number.into()),
            Value::Unsigned(number) => Some(number.into()),
            _ => None,
        }
    }
}

impl From<crate::Value<'_>> for Value {
    fn from(value: crate::Value<'_>) -> Value {
        use crate::Value as Borrowed;
        match value {
            Borrowed::Bool(truth) => Value::Bool(truth),
            Borrowed::Int(number) => Value::Int(number),
            Borrowed::Unsigned(number) => Value::Unsigned(number),
            Borrowed::Float(number) => Value::Float(number),
            Borrowed::Address(address) => Value::Address(address),
            Borrowed::String(text) => Value::String(text.into()),
            Borrowed::Bytes(bytes) => Value::Bytes(bytes.into()),
            Borrowed::List(items) => {
                Value::List(items.iter().map(|item| Value::String(item.into())).collect())
            }
            Borrowed::Stack(stack) => Value::Stack(stack.names()),
            Borrowed::Symbol(address) => Value::Symbol(address.name()),
            Borrowed::Tuple(parts) => Value::Tuple(parts.map(Value::from).collect()),
            Borrowed::Array(parts) => Value::Array(parts.map(Value::from).collect()),
            Borrowed::Summary(summary) => Value::Summary(Summary {
                count: summary.count(),
                sum: summary.sum(),
                exact_sum: summary.exact_sum(),
                minimum: summary.minimum(),
                maximum: summary.maximum(),
                buckets: summary.buckets().filter(|bucket| bucket.count > 0).collect(),
            }),
            Borrowed::Record { fields, .. } => fields.into(),
            Borrowed::Option(mut payload) => payload.next().into(),
            Borrowed::Dynamic { mut content, .. } => {
                content.next().expect("a dynamic holds one value").into()
            }
            Borrowed::Result { is_err, mut payload } => {
                let payload = payload.next().expect("a result holds one value");
                if is_err { Err(payload) } else { Ok(payload) }.into()
            }
        }
    }
}

impl From<crate::Fields<'_>> for Value {
    fn from(fields: crate::Fields<'_>) -> Value {
        Value::Record(fields.map(|(name, field)| (name.into(), field.into())).collect())
    }
}

impl From<Held<'_>> for Value {
    fn from(held: Held<'_>) -> Value {
        crate::Value::from(held).into()
    }
}

impl From<&Snapshot<'_>> for Value {
    fn from(snapshot: &Snapshot<'_>) -> Value {
        let mut entries = Vec::new();
        for (key, held) in snapshot.entries() {
            let Some(key) = key else { return held.into() };
            entries.push((key.into(), held.into()));
        }
        Value::Map(entries)
    }
}
