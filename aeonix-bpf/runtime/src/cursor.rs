//! Steps through values that lie one after the other. Every event passes through here.

use std::slice;

use aeonix_format::word_at;
use aeonix_format::{Layout, SHORT_CAPACITY, TextKind, WORD};

use crate::addresses::Names;
use crate::{Addresses, Fields, Strings, Value, Values};

const WORD_SIZE: usize = WORD as usize;

/// What most events are made of. It stays in registers, while moving a [`Value`] costs more than printing it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Simple<'a> {
    Int(i64),
    String(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cursor<'a> {
    pub bytes: &'a [u8],
    pub packed: bool,
    pub names: Option<&'a Names>,
}

impl<'a> Cursor<'a> {
    /// Steps over one value. A composite is walked whole first, so that iterating over it cannot fail.
    #[inline]
    pub fn take(&mut self, layout: &'a Layout) -> Option<Value<'a>> {
        Some(match layout {
            Layout::Bool => Value::Bool(self.word()? != 0),
            Layout::Integer(integer) if integer.bits == 64 && !integer.signed => {
                Value::Unsigned(self.word()?)
            }
            Layout::Float => Value::Float(f64::from_bits(self.word()?)),
            Layout::Address => Value::Address(self.word()?),
            Layout::Integer(integer) => Value::Int(integer.narrow(self.word()? as i64)),
            Layout::Text { kind: TextKind::String, capacity } => Value::String(self.text(*capacity)?),
            Layout::Text { kind: TextKind::Bytes, capacity } => Value::Bytes(self.text(*capacity)?),
            _ => return self.take_composite(layout),
        })
    }

    /// Gives `None` for any other kind of value, and then stays where it is.
    #[inline(always)]
    pub fn take_simple(&mut self, layout: &Layout) -> Option<Simple<'a>> {
        match *layout {
            Layout::Integer(integer) if integer.bits != 64 || integer.signed => {
                Some(Simple::Int(integer.narrow(self.word()? as i64)))
            }
            Layout::Text { kind: TextKind::String, capacity } => self.text(capacity).map(Simple::String),
            _ => None,
        }
    }

    #[inline(always)]
    fn skip(&mut self, layout: &'a Layout) -> Option<()> {
        match *layout {
            Layout::Bool | Layout::Integer(_) | Layout::Float | Layout::Address => self.word().map(drop),
            Layout::Text { capacity, .. } => self.text(capacity).map(drop),
            _ => self.take_composite(layout).map(drop),
        }
    }

    /// The fields of a record.
    #[inline]
    pub fn take_fields(&mut self, fields: &'a [(String, Layout)]) -> Option<Fields<'a>> {
        let cursor = *self;
        for (_, field) in fields {
            self.skip(field)?;
        }
        Some(Fields { fields: fields.iter(), cursor })
    }

    fn take_composite(&mut self, layout: &'a Layout) -> Option<Value<'a>> {
        Some(match layout {
            Layout::Tuple(elements) => Value::Tuple(self.take_all(elements)?),
            Layout::Record { name, fields } => {
                Value::Record { name: name.as_deref(), fields: self.take_fields(fields)? }
            }
            Layout::Array { element, length } => {
                let cursor = Cursor { bytes: self.advance(layout.size() as usize)?, packed: false, ..*self };
                Value::Array(Values {
                    layouts: slice::from_ref(element),
                    remaining: *length as usize,
                    cursor,
                })
            }
            Layout::Option(payload) => {
                let remaining = usize::from(self.word()? != 0);
                Value::Option(Values { remaining, ..self.take_all(slice::from_ref(payload))? })
            }
            Layout::Summary(buckets) => {
                Value::Summary(crate::Summary::new(self.advance(layout.size() as usize)?, *buckets))
            }
            Layout::Unit(names) => {
                let name = (self.word()? as usize).checked_sub(1).and_then(|position| names.get(position));
                Value::String(name.map_or(&[], |name| name.as_bytes()))
            }
            Layout::Result(sides) => {
                let is_err = self.word()? != 0;
                let (ok, err) = (self.take_all(&sides[..1])?, self.take_all(&sides[1..])?);
                Value::Result { is_err, payload: if is_err { err } else { ok } }
            }
            Layout::Dynamic(members) => {
                let tag = self.word()? as usize;
                let (before, rest) = members.split_at_checked(tag)?;
                let (held, after) = rest.split_at_checked(1)?;
                let [_, content, _] = [self.take_all(before)?, self.take_all(held)?, self.take_all(after)?];
                Value::Dynamic { tag, content }
            }
            Layout::Text { kind: TextKind::List, capacity } => Value::List(Strings(self.text(*capacity)?)),
            &Layout::Text { kind, capacity } if kind.has_addresses() => {
                let addresses = Addresses { kind, bytes: self.text(capacity)?, names: self.names };
                if kind.is_stack() { Value::Stack(addresses) } else { Value::Symbol(addresses) }
            }
            Layout::Bool | Layout::Integer(_) | Layout::Float | Layout::Address | Layout::Text { .. } => {
                return self.take(layout);
            }
        })
    }

    #[inline]
    pub fn take_all(&mut self, layouts: &'a [Layout]) -> Option<Values<'a>> {
        let cursor = *self;
        for layout in layouts {
            self.skip(layout)?;
        }
        Some(Values { layouts, remaining: layouts.len(), cursor })
    }

    #[inline]
    fn text(&mut self, capacity: u32) -> Option<&'a [u8]> {
        let length = self.word()?.min(capacity.into()) as usize;
        let is_trimmed = self.packed && capacity > SHORT_CAPACITY;
        let room = if is_trimmed { length.next_multiple_of(WORD_SIZE) } else { capacity as usize };
        self.advance(room)?.get(..length)
    }

    #[inline]
    fn word(&mut self) -> Option<u64> {
        word_at(self.advance(WORD_SIZE)?, 0)
    }

    #[inline]
    fn advance(&mut self, size: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.bytes.split_at_checked(size)?;
        self.bytes = rest;
        Some(taken)
    }
}
