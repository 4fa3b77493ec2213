//! Reads values where they lie, without allocating.

use std::cmp::Ordering;
use std::slice;

use aeonix_format::{Layout, start_result};

use crate::addresses::Names;
use crate::cursor::{Cursor, Simple};
use crate::{Addresses, Summary, float};

/// A value, borrowed from a record or from a copy of a state.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Value<'a> {
    /// A `bool`.
    Bool(bool),
    /// An integer of any type but `u64`.
    Int(i64),
    /// A `u64`.
    Unsigned(u64),
    /// A `float`.
    Float(f64),
    /// A pointer.
    Address(u64),
    /// A `string`. It need not be valid UTF-8.
    String(&'a [u8]),
    /// A `bytes`.
    Bytes(&'a [u8]),
    /// A `list`.
    List(Strings<'a>),
    /// A `kstack` or a `ustack`.
    Stack(Addresses<'a>),
    /// A `ksymbol` or a `usymbol`.
    Symbol(Addresses<'a>),
    /// A tuple's elements.
    Tuple(Values<'a>),
    /// An array's elements.
    Array(Values<'a>),
    /// A record, or a struct if it has a name.
    Record {
        /// The struct's name.
        name: Option<&'a str>,
        /// The fields, in order.
        fields: Fields<'a>,
    },
    /// An `Option`: one value for `Some`, none for `None`.
    Option(Values<'a>),
    /// A `Result`.
    Result {
        /// Whether it is an `Err`.
        is_err: bool,
        /// The one value that it holds.
        payload: Values<'a>,
    },
    /// A `stats` or a `hist` that is a field of a map's values.
    Summary(Summary<'a>),
    /// A `dynamic`.
    Dynamic {
        /// Tells the types that it can hold apart.
        tag: usize,
        /// The one value that it holds.
        content: Values<'a>,
    },
}

impl<'a> Value<'a> {
    /// The value at the start of `bytes`, or `None` if they are too few.
    pub fn read(layout: &'a Layout, bytes: &'a [u8]) -> Option<Value<'a>> {
        Value::read_named(layout, bytes, None)
    }

    pub(crate) fn read_named(layout: &'a Layout, bytes: &'a [u8], names: Option<&'a Names>) -> Option<Self> {
        Cursor { bytes, packed: false, names }.take(layout)
    }

    /// The bytes of any kind of text.
    fn text(&self) -> Option<&'a [u8]> {
        match *self {
            Value::String(bytes) | Value::Bytes(bytes) | Value::List(Strings(bytes)) => Some(bytes),
            Value::Stack(addresses) | Value::Symbol(addresses) => Some(addresses.bytes),
            _ => None,
        }
    }

    /// Orders two values of one type: text by its bytes, composites by their parts in turn, `None` and
    /// `Ok` first.
    pub(crate) fn compare(&self, other: &Value<'_>) -> Ordering {
        match (self, other) {
            (Value::Tuple(left), Value::Tuple(right))
            | (Value::Array(left), Value::Array(right))
            | (Value::Option(left), Value::Option(right)) => {
                compare_parts(left.clone().zip(right.clone())).then(left.len().cmp(&right.len()))
            }
            (Value::Result { payload: left, .. }, Value::Result { payload: right, .. })
            | (Value::Dynamic { content: left, .. }, Value::Dynamic { content: right, .. }) => {
                self.rank().cmp(&other.rank()).then_with(|| compare_parts(left.clone().zip(right.clone())))
            }
            (Value::Record { fields: left, .. }, Value::Record { fields: right, .. }) => {
                compare_parts(left.clone().zip(right.clone()).map(|(left, right)| (left.1, right.1)))
            }
            (Value::Summary(left), Value::Summary(right)) => left.size().cmp(&right.size()),
            _ => self.rank().cmp(&other.rank()).then_with(|| self.text().cmp(&other.text())),
        }
    }

    /// A word that sorts as the value does, except that different values may have the same. It decides most
    /// comparisons in a large map without a look at the map.
    pub(crate) fn rank(&self) -> u64 {
        match self {
            Value::Bool(truth) => (*truth).into(),
            Value::Int(number) => (number ^ i64::MIN) as u64,
            Value::Unsigned(number) | Value::Address(number) => *number,
            Value::Float(number) => float::rank(*number),
            Value::String(_) | Value::Bytes(_) | Value::List(_) | Value::Stack(_) | Value::Symbol(_) => {
                let text = self.text().unwrap_or_default();
                u64::from_be_bytes(std::array::from_fn(|position| text.get(position).copied().unwrap_or(0)))
            }
            Value::Tuple(parts) | Value::Array(parts) | Value::Option(parts) => {
                parts.clone().next().map_or(0, |first| first.rank())
            }
            Value::Summary(summary) => {
                Value::Int(summary.size().clamp(i64::MIN.into(), i64::MAX.into()) as i64).rank()
            }
            Value::Dynamic { tag, .. } => *tag as u64,
            Value::Result { is_err, .. } => (*is_err).into(),
            Value::Record { fields, .. } => fields.clone().next().map_or(0, |(_, first)| first.rank()),
        }
    }

    /// Appends bytes that sort as the value does, and are the same for values that print alike.
    pub(crate) fn push_likeness(&self, out: &mut Vec<u8>) {
        let mut push_text = |text: &[u8]| {
            out.push(1);
            text.split(|&byte| byte == 0).for_each(|run| out.extend(run.iter().chain(&[0, 1])));
            out.pop();
            out.push(0);
        };
        match self {
            Value::Bool(_) | Value::Int(_) | Value::Unsigned(_) | Value::Float(_) | Value::Address(_) => {
                out.extend(self.rank().to_be_bytes())
            }
            Value::String(text) | Value::Bytes(text) | Value::List(Strings(text)) => push_text(text),
            Value::Summary(summary) => push_text(summary.to_string().as_bytes()),
            Value::Symbol(address) => push_text(address.name().as_bytes()),
            Value::Stack(stack) => {
                stack.names().iter().for_each(|name| push_text(name.as_bytes()));
                out.push(0);
            }
            Value::Tuple(parts) | Value::Array(parts) | Value::Option(parts) => {
                out.push((parts.len() > 0).into());
                parts.clone().for_each(|part| part.push_likeness(out));
            }
            Value::Result { is_err, payload } => {
                out.push((*is_err).into());
                payload.clone().for_each(|payload| payload.push_likeness(out));
            }
            Value::Dynamic { content, .. } => {
                out.extend(self.rank().to_be_bytes());
                content.clone().for_each(|content| content.push_likeness(out));
            }
            Value::Record { fields, .. } => fields.clone().for_each(|(_, field)| field.push_likeness(out)),
        }
    }

    /// Lays the value out as a map's key is, or gives `None` if it does not fit the layout.
    pub(crate) fn to_bytes(&self, layout: &Layout) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.write(layout, &mut bytes).map(|()| bytes)
    }

    fn write(&self, layout: &Layout, out: &mut Vec<u8>) -> Option<()> {
        let end = out.len() + layout.size() as usize;
        match (self.clone(), layout) {
            (Value::Bool(truth), Layout::Bool) => out.extend(u64::from(truth).to_le_bytes()),
            (Value::Int(number), Layout::Integer(_)) => out.extend(number.to_le_bytes()),
            (Value::Unsigned(number), Layout::Integer(_)) | (Value::Address(number), Layout::Address) => {
                out.extend(number.to_le_bytes())
            }
            (Value::Float(number), Layout::Float) => out.extend(float::key_bits(number).to_le_bytes()),
            (_, Layout::Text { .. }) => {
                let text = self.text()?;
                out.extend((text.len() as u64).to_le_bytes());
                out.extend_from_slice(text);
            }
            (Value::Tuple(parts), Layout::Tuple(layouts)) => {
                parts.zip(layouts).try_for_each(|(part, layout)| part.write(layout, out))?;
            }
            (Value::Record { fields, .. }, Layout::Record { fields: layouts, .. }) => {
                fields.zip(layouts).try_for_each(|((_, field), (_, layout))| field.write(layout, out))?;
            }
            (Value::Array(mut parts), Layout::Array { element, .. }) => {
                parts.try_for_each(|part| part.write(element, out))?;
            }
            (Value::Option(mut payload), Layout::Option(layout)) => {
                out.extend((payload.len() as u64).to_le_bytes());
                payload.try_for_each(|payload| payload.write(layout, out))?;
            }
            (Value::Result { is_err, mut payload }, Layout::Result(sides)) => {
                payload.next()?.write(start_result(sides, is_err, out), out)?;
            }
            (Value::Dynamic { tag, mut content }, Layout::Dynamic(members)) => {
                content.next()?.write(start_member(members, tag, out)?, out)?;
            }
            _ => return None,
        }
        (out.len() <= end).then(|| out.resize(end, 0))
    }
}

/// Appends what comes before a `dynamic`'s member, and gives its layout.
pub(crate) fn start_member<'a>(members: &'a [Layout], tag: usize, out: &mut Vec<u8>) -> Option<&'a Layout> {
    out.extend((tag as u64).to_le_bytes());
    out.resize(out.len() + members.iter().take(tag).map(|member| member.size() as usize).sum::<usize>(), 0);
    members.get(tag)
}

fn compare_parts<'a, 'b>(pairs: impl Iterator<Item = (Value<'a>, Value<'b>)>) -> Ordering {
    pairs.map(|(left, right)| left.compare(&right)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// The strings of a `list`. They need not be valid UTF-8.
#[derive(Clone, Copy, Debug)]
pub struct Strings<'a>(pub(crate) &'a [u8]);

impl<'a> Strings<'a> {
    /// Each in turn.
    pub fn iter(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        // The last of a list that was cut has no zero.
        self.0.split_inclusive(|&byte| byte == 0).map(|item| item.strip_suffix(&[0]).unwrap_or(item))
    }
}

/// Values that lie one after the other.
#[derive(Clone, Debug)]
pub struct Values<'a> {
    /// The layouts still to come. The last one repeats, which serves arrays.
    pub(crate) layouts: &'a [Layout],
    pub(crate) remaining: usize,
    pub(crate) cursor: Cursor<'a>,
}

impl<'a> Values<'a> {
    /// The values in `bytes`, each of its layout's size, or `None` if they are too few.
    pub fn read(layouts: &'a [Layout], bytes: &'a [u8]) -> Option<Values<'a>> {
        Cursor { bytes, packed: false, names: None }.take_all(layouts)
    }

    /// The values of a record in the ring buffer, packed as [`Output::values`](aeonix_format::Output::values) says.
    pub fn unpack(layouts: &'a [Layout], bytes: &'a [u8]) -> Option<Values<'a>> {
        Cursor { bytes, packed: true, names: None }.take_all(layouts)
    }

    /// Takes the next value only if it is [`Simple`].
    #[inline(always)]
    pub(crate) fn next_simple(&mut self) -> Option<Simple<'a>> {
        let (remaining, (layout, rest)) = (self.remaining.checked_sub(1)?, self.layouts.split_first()?);
        let simple = self.cursor.take_simple(layout)?;
        self.remaining = remaining;
        if !rest.is_empty() {
            self.layouts = rest;
        }
        Some(simple)
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = Value<'a>;

    #[inline]
    fn next(&mut self) -> Option<Value<'a>> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (layout, rest) = self.layouts.split_first()?;
        if !rest.is_empty() {
            self.layouts = rest;
        }
        self.cursor.take(layout)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Values<'_> {}

/// The names and values of a record's fields.
#[derive(Clone, Debug)]
pub struct Fields<'a> {
    pub(crate) fields: slice::Iter<'a, (String, Layout)>,
    pub(crate) cursor: Cursor<'a>,
}

impl<'a> Fields<'a> {
    /// Only the names.
    pub fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.fields.clone().map(|(name, _)| name.as_str())
    }

    /// Takes the next field only if it is [`Simple`].
    #[inline(always)]
    pub(crate) fn next_simple(&mut self) -> Option<(&'a str, Simple<'a>)> {
        let (name, layout) = self.fields.as_slice().first()?;
        let simple = self.cursor.take_simple(layout)?;
        self.fields.next();
        Some((name, simple))
    }

    /// The names of all but stacks, which have no place in a table's columns.
    pub(crate) fn column_names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let is_stack = |layout: &Layout| matches!(layout, Layout::Text { kind, .. } if kind.is_stack());
        self.fields.clone().filter(move |(_, layout)| !is_stack(layout)).map(|(name, _)| name.as_str())
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a str, Value<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let (name, layout) = self.fields.next()?;
        Some((name, self.cursor.take(layout)?))
    }
}
