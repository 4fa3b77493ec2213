//! Lays a value out for a program, which trusts whatever it finds in its memory.

use aeonix_format::{CUT_MARK, Layout, TEXT_LIMIT, TextKind, start_result};

use super::Value;

/// Why a value is not of a layout.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Misfit {
    /// It is of another type, or out of range.
    #[error("expected {expected}, found {found}")]
    Type {
        /// What the layout takes.
        expected: String,
        /// What was given.
        found: String,
    },
    /// A text in it is too long.
    #[error("the text has {length} bytes, but the program has room for {room}")]
    Length {
        /// How long it is.
        length: usize,
        /// How long it may be.
        room: usize,
    },
}

impl Value {
    /// The value in memory, with zeros past the end of each text.
    #[doc(hidden)]
    pub fn encode(&self, layout: &Layout) -> Result<Vec<u8>, Misfit> {
        let mut bytes = Vec::new();
        self.push(layout, &mut bytes).map(|()| bytes)
    }

    /// The same for a map's key, in which equal floats have equal bits.
    #[doc(hidden)]
    pub fn encode_key(&self, layout: &Layout) -> Result<Vec<u8>, Misfit> {
        let bytes = self.encode(layout)?;
        Ok(crate::Value::read(layout, &bytes).and_then(|key| key.to_bytes(layout)).unwrap_or(bytes))
    }

    fn push(&self, layout: &Layout, out: &mut Vec<u8>) -> Result<(), Misfit> {
        let end = out.len() + layout.size() as usize;
        let misfit = || Misfit::Type { expected: expected(layout), found: self.found() };
        let parts = |count: usize| match self {
            Value::Tuple(parts) | Value::Array(parts) if parts.len() == count => Ok(parts.iter()),
            _ => Err(misfit()),
        };
        match (layout, self) {
            (Layout::Bool, Value::Bool(truth)) => out.push((*truth).into()),
            (Layout::Address, Value::Address(address) | Value::Unsigned(address)) => {
                out.extend(address.to_le_bytes())
            }
            (Layout::Bool | Layout::Unit(_) | Layout::Address, _) => return Err(misfit()),
            (Layout::Float, _) => out.extend(self.as_float().ok_or_else(misfit)?.to_le_bytes()),
            (Layout::Integer(ty), _) => {
                let (least, most) = ty.range();
                let number = self.number().filter(|number| (least..=most).contains(number));
                out.extend((number.ok_or_else(misfit)? as u64).to_le_bytes());
            }
            (&Layout::Text { kind, capacity }, _) => {
                let text = self.text(kind).ok_or_else(misfit)?;
                // A string that the program has cut may come back to it.
                let mark = if text.ends_with(CUT_MARK.as_bytes()) { CUT_MARK.len() } else { 0 };
                let room = (capacity as usize).min(TEXT_LIMIT as usize + mark);
                if text.len() > room {
                    return Err(Misfit::Length { length: text.len(), room });
                }
                out.extend((text.len() as u64).to_le_bytes().iter().chain(&text));
            }
            (Layout::Tuple(layouts), Value::Option(None)) if layouts.is_empty() => {}
            (Layout::Tuple(layouts), _) => {
                parts(layouts.len())?.zip(layouts).try_for_each(|(part, layout)| part.push(layout, out))?
            }
            (Layout::Record { fields, .. }, Value::Record(given)) if given.len() == fields.len() => {
                for (name, layout) in fields {
                    self.field(name).ok_or_else(misfit)?.push(layout, out)?;
                }
            }
            (Layout::Record { fields, .. }, _) => {
                parts(fields.len())?.zip(fields).try_for_each(|(part, (_, layout))| part.push(layout, out))?
            }
            (Layout::Array { element, length }, _) => {
                parts(*length as usize)?.try_for_each(|part| part.push(element, out))?
            }
            (Layout::Option(_), Value::Option(None)) => {}
            (Layout::Option(layout), _) => {
                out.extend(1_u64.to_le_bytes());
                let payload = if let Value::Option(Some(payload)) = self { payload } else { self };
                payload.push(layout, out)?;
            }
            (Layout::Result(sides), Value::Result(result @ (Ok(payload) | Err(payload)))) => {
                payload.push(start_result(sides, result.is_err(), out), out)?;
            }
            (Layout::Dynamic(members), _) => {
                let tag = members.iter().position(|member| self.encode(member).is_ok());
                let member = tag.and_then(|tag| crate::value::start_member(members, tag, out));
                self.push(member.ok_or_else(misfit)?, out)?;
            }
            (Layout::Result(_) | Layout::Summary(_), _) => return Err(misfit()),
        }
        out.resize(end, 0);
        Ok(())
    }

    fn text(&self, kind: TextKind) -> Option<Vec<u8>> {
        let item = |item: &Value| match item {
            Value::String(text) if !text.contains(&0) => Some([text.as_slice(), &[0]].concat()),
            _ => None,
        };
        match (kind, self) {
            (TextKind::String, Value::String(text)) | (TextKind::Bytes, Value::Bytes(text)) => {
                Some(text.clone())
            }
            (TextKind::List, Value::List(items) | Value::Tuple(items) | Value::Array(items)) => {
                Some(items.iter().map(item).collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }

    fn found(&self) -> String {
        match self {
            Value::Bool(truth) => truth.to_string(),
            Value::Int(number) => number.to_string(),
            Value::Unsigned(number) => number.to_string(),
            Value::Float(number) => format!("{number:?}"),
            Value::Tuple(parts) if parts.is_empty() => "nothing".into(),
            Value::Tuple(parts) | Value::Array(parts) => format!("a group of {}", parts.len()),
            Value::Record(fields) => record(fields),
            Value::Option(None) => "None".into(),
            Value::Option(Some(_)) => "an option".into(),
            Value::Result(_) => "a result".into(),
            Value::Address(_) => "a pointer".into(),
            Value::String(_) => "a string".into(),
            Value::Bytes(_) => "bytes".into(),
            Value::List(_) => "a list".into(),
            Value::Stack(_) | Value::Symbol(_) => "names".into(),
            Value::Summary(_) => "a summary".into(),
            Value::Map(_) => "a map".into(),
        }
    }
}

fn expected(layout: &Layout) -> String {
    match layout {
        Layout::Bool => "a bool".into(),
        Layout::Integer(ty) => format!("an integer from {} to {}", ty.range().0, ty.range().1),
        Layout::Float => "a float".into(),
        Layout::Summary(_) => "a summary, which only the program can record in".into(),
        Layout::Address => "a pointer".into(),
        Layout::Unit(_) => "a unit, which only the program can name".into(),
        Layout::Text { kind: TextKind::String, .. } => "a string".into(),
        Layout::Text { kind: TextKind::Bytes, .. } => "bytes".into(),
        Layout::Text { kind: TextKind::List, .. } => "a list of strings without zero bytes".into(),
        Layout::Text { .. } => "a stack or symbol, which only the program can make".into(),
        Layout::Tuple(parts) if parts.is_empty() => "nothing".into(),
        Layout::Tuple(parts) => format!("a tuple of {}", parts.len()),
        Layout::Record { fields, .. } => record(fields),
        Layout::Array { length, .. } => format!("an array of {length}"),
        Layout::Option(_) => "an option".into(),
        Layout::Dynamic(_) => "a value of a type that the program puts in a `dynamic`".into(),
        Layout::Result(_) => "a result".into(),
    }
}

fn record<T>(fields: &[(String, T)]) -> String {
    let names: Vec<_> = fields.iter().map(|(name, _)| name.as_str()).collect();
    format!("a record ({})", names.join(", "))
}
