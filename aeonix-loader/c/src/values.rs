//! `aeonix_value`, to and from [`Value`].

use std::ffi::{CStr, c_char, c_int};
use std::slice;

use aeonix_loader::{Bucket, Summary, Value};

use crate::errors::{Problem, Result};

const NONE: c_int = 0;
const BOOL: c_int = 1;
const INT: c_int = 2;
const UNSIGNED: c_int = 3;
const STRING: c_int = 4;
const BYTES: c_int = 5;
const GROUP: c_int = 6;
const RECORD: c_int = 7;
const SOME: c_int = 8;
const MAP: c_int = 9;
const FLOAT: c_int = 10;
const RESULT_OK: c_int = 11;
const RESULT_ERR: c_int = 12;

/// Deeper than any type, so only a value that contains itself gets here.
const DEEPEST: usize = 256;

/// `aeonix_value`. The default is none.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Raw {
    kind: c_int,
    name: *const c_char,
    integer: i64,
    text: *const c_char,
    pub items: *const Raw,
    length: usize,
}

/// A value for C, with all that it points to. A pointer to it is also one to its root.
#[derive(Default)]
#[repr(C)]
pub struct Tree {
    pub root: Raw,
    texts: Vec<Vec<u8>>,
    groups: Vec<Vec<Raw>>,
}

impl Tree {
    pub fn new(value: &Value) -> Tree {
        let mut tree = Tree::default();
        tree.root = tree.add(value);
        tree
    }

    fn add(&mut self, value: &Value) -> Raw {
        let number = |kind, integer| Raw { kind, integer, ..Raw::default() };
        match value {
            Value::Bool(truth) => number(BOOL, (*truth).into()),
            Value::Int(integer) => number(INT, *integer),
            Value::Unsigned(bits) | Value::Address(bits) => number(UNSIGNED, *bits as i64),
            Value::Float(real) => number(FLOAT, real.to_bits() as i64),
            Value::String(text) => self.text(STRING, text),
            Value::Symbol(name) => self.text(STRING, name.as_bytes()),
            Value::Bytes(bytes) => self.text(BYTES, bytes),
            Value::Tuple(items) | Value::Array(items) | Value::List(items) => {
                self.group(GROUP, items, Tree::add)
            }
            Value::Stack(names) => self.group(GROUP, names, |tree, name| tree.text(STRING, name.as_bytes())),
            Value::Record(fields) => self.group(RECORD, fields, |tree, (name, field)| Raw {
                name: tree.text(STRING, name.as_bytes()).text,
                ..tree.add(field)
            }),
            Value::Option(None) => Raw::default(),
            Value::Option(Some(payload)) => self.group(SOME, [&**payload], Tree::add),
            Value::Result(Ok(payload)) => self.group(RESULT_OK, [&**payload], Tree::add),
            Value::Result(Err(payload)) => self.group(RESULT_ERR, [&**payload], Tree::add),
            Value::Summary(summary) => self.add(&figures(summary)),
            Value::Map(entries) => {
                self.group(MAP, entries, |tree, (key, value)| tree.group(GROUP, [key, value], Tree::add))
            }
            other => unimplemented!("C has no form for {other:?}"),
        }
    }

    fn text(&mut self, kind: c_int, bytes: &[u8]) -> Raw {
        let ended = self.texts.push_mut([bytes, &[0]].concat());
        Raw { kind, text: ended.as_ptr().cast(), length: bytes.len(), ..Raw::default() }
    }

    fn group<T>(
        &mut self,
        kind: c_int,
        items: impl IntoIterator<Item = T>,
        add: impl Fn(&mut Tree, T) -> Raw,
    ) -> Raw {
        let items = items.into_iter().map(|item| add(self, item)).collect();
        let items = self.groups.push_mut(items);
        Raw { kind, items: items.as_ptr(), length: items.len(), ..Raw::default() }
    }
}

pub fn record<const N: usize>(fields: [(&str, Value); N]) -> Value {
    Value::Record(fields.map(|(name, value)| (name.into(), value)).into())
}

fn figures(summary: &Summary) -> Value {
    // The last bucket ends one past the greatest `int`.
    let edge = |edge: i128| Value::Int(edge.try_into().unwrap_or(i64::MAX));
    let bucket = |bucket: &Bucket| {
        record([("lo", edge(bucket.low)), ("hi", edge(bucket.high)), ("count", bucket.count.into())])
    };
    record([
        ("count", summary.count.into()),
        ("sum", i64::try_from(summary.exact_sum).map_or(Value::Float(summary.exact_sum as f64), Value::Int)),
        ("min", summary.minimum.into()),
        ("max", summary.maximum.into()),
        ("buckets", Value::Array(summary.buckets.iter().map(bucket).collect())),
    ])
}

impl Raw {
    /// # Safety
    ///
    /// The pointers that its kind uses are null or valid for its length, and so are those of its items.
    pub unsafe fn copy(&self) -> Result<Value> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.copy_at(0) }
    }

    unsafe fn copy_at(&self, depth: usize) -> Result<Value> {
        if depth > DEEPEST {
            return Err(Problem::usage("a value contains itself"));
        }
        // SAFETY: the caller vouches for the pointers, and each is followed only for a kind that uses it.
        unsafe {
            let text = || array(self.text.cast::<u8>(), self.length, "a value's text").map(Vec::from);
            let items = || array(self.items, self.length, "a value's `items`").map(<[Raw]>::iter);
            let item = |item: &Raw| item.copy_at(depth + 1);
            let payload = || item(self.items.as_ref().ok_or_else(|| Problem::null("a value's `items`"))?);
            let field = |field: &Raw| Ok((name(field.name, "a field's name")?.into(), item(field)?));
            Ok(match self.kind {
                NONE => Value::Option(None),
                BOOL => Value::Bool(self.integer != 0),
                INT => Value::Int(self.integer),
                UNSIGNED => Value::Unsigned(self.integer as u64),
                FLOAT => Value::Float(f64::from_bits(self.integer as u64)),
                STRING => Value::String(text()?),
                BYTES => Value::Bytes(text()?),
                GROUP => Value::Tuple(items()?.map(item).collect::<Result<_>>()?),
                RECORD => Value::Record(items()?.map(field).collect::<Result<_>>()?),
                SOME => Some(payload()?).into(),
                RESULT_OK => Value::Result(Ok(payload()?.into())),
                RESULT_ERR => Value::Result(Err(payload()?.into())),
                kind => return Err(Problem::usage(format!("a program takes no value of kind {kind}"))),
            })
        }
    }
}

/// # Safety
///
/// `start` is null or valid for `length` items.
pub unsafe fn array<'a, T>(start: *const T, length: usize, what: &str) -> Result<&'a [T]> {
    match length {
        0 => Ok(&[]),
        _ if start.is_null() => Err(Problem::null(what)),
        _ if length > isize::MAX as usize / size_of::<T>() => {
            Err(Problem::usage(format!("{what} is too long")))
        }
        // SAFETY: it is not null, so the caller vouches for it.
        _ => Ok(unsafe { slice::from_raw_parts(start, length) }),
    }
}

/// # Safety
///
/// `text` is null or ends with a zero byte.
pub unsafe fn string<'a>(text: *const c_char, what: &str) -> Result<&'a [u8]> {
    // SAFETY: it is not null, so the caller vouches for it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes()).ok_or_else(|| Problem::null(what))
}

/// # Safety
///
/// As for [`string`].
pub unsafe fn name<'a>(text: *const c_char, what: &str) -> Result<&'a str> {
    // SAFETY: the caller's promise is the same.
    str::from_utf8(unsafe { string(text, what) }?).map_err(|_| Problem::usage(format!("{what} is not UTF-8")))
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_int(integer: i64) -> Raw {
    Raw { kind: INT, integer, ..Raw::default() }
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_float(real: f64) -> Raw {
    Raw { kind: FLOAT, integer: real.to_bits() as i64, ..Raw::default() }
}

/// Null gives none, which is refused where a string is needed.
#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_string(text: *const c_char) -> Raw {
    // SAFETY: the header asks for a string.
    let bytes = unsafe { string(text, "the text") };
    bytes.map_or_else(
        |_| Raw::default(),
        |bytes| Raw { kind: STRING, text, length: bytes.len(), ..Raw::default() },
    )
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_group(items: *const Raw, length: usize) -> Raw {
    Raw { kind: GROUP, items, length, ..Raw::default() }
}
