//! A value as bpftrace sees it, in text and in JSON.

use std::io::Write;

use aeonix_format::Origin;
use aeonix_runtime::{Fields, Value, push_escaped};

use super::directives::Settings;
use super::names::Names;
use super::stacks;
use crate::types::StackMode;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Datum {
    Null,
    Bool(bool),
    Int(i128),
    /// A number that text shows in another way.
    Symbolic(i128, String),
    Text(Vec<u8>),
    /// JSON as it is to be written.
    Verbatim(String),
    Buffer(Vec<u8>),
    Array(Vec<Datum>),
    Tuple(Vec<Datum>),
    Record(Vec<(String, Datum)>),
}

/// Turns the runtime's values into those.
pub struct Reader {
    pub settings: Settings,
    pub escapes: bool,
    names: Names,
}

impl Reader {
    pub fn new(escapes: bool) -> Reader {
        Reader { settings: Settings::default(), escapes, names: Names::default() }
    }

    /// Whether Aeonix prints it as bpftrace does.
    pub fn is_usual(&self, value: &Value<'_>) -> bool {
        match value {
            Value::String(text) => text.len() != self.settings.max_strlen,
            _ => matches!(value, Value::Bool(_) | Value::Int(_) | Value::Unsigned(_) | Value::Float(_)),
        }
    }

    pub fn text(&self, bytes: &[u8]) -> Datum {
        let mut text = Vec::new();
        push_escaped(bytes, if self.escapes { Origin::File } else { Origin::Source }, &mut text);
        Datum::Text(text)
    }

    pub fn datum(&mut self, value: Value<'_>) -> Datum {
        match value {
            Value::Bool(truth) => Datum::Bool(truth),
            Value::Int(number) => Datum::Int(number.into()),
            Value::Unsigned(number) => Datum::Int(number.into()),
            Value::Address(address) => Datum::Symbolic(address.into(), format!("{address:#x}")),
            Value::String(text) if text.len() == self.settings.max_strlen => {
                self.text(&[text, &self.settings.trailer].concat())
            }
            Value::String(text) => self.text(text),
            Value::Bytes(bytes) => Datum::Buffer(bytes.into()),
            Value::Stack(stack) => {
                self.text(stacks::text(&stack, StackMode::Bpftrace, self.settings.debug_info).as_bytes())
            }
            Value::Symbol(address) => self.text(stacks::symbol(&address).as_bytes()),
            Value::Tuple(parts) => Datum::Tuple(parts.map(|part| self.datum(part)).collect()),
            Value::Array(parts) => Datum::Array(parts.map(|part| self.datum(part)).collect()),
            Value::Option(mut payload) => payload.next().map_or(Datum::Null, |payload| self.datum(payload)),
            Value::Record { name, fields } => self.record(name, fields),
            // The rest come only from Aeonix that has been added to a translation.
            Value::Float(number) => Datum::Text(format!("{number:?}").into()),
            Value::List(strings) => Datum::Array(strings.iter().map(|text| self.text(text)).collect()),
            Value::Result { mut payload, .. } | Value::Dynamic { content: mut payload, .. } => {
                payload.next().map_or(Datum::Null, |payload| self.datum(payload))
            }
            other => self.text(format!("{other:?}").as_bytes()),
        }
    }

    fn record(&mut self, name: Option<&str>, fields: Fields<'_>) -> Datum {
        if let Some((field, Value::Stack(stack))) = fields.clone().next()
            && let Some(mode) = field.strip_suffix("_stack").and_then(StackMode::named)
        {
            return self.text(stacks::text(&stack, mode, self.settings.debug_info).as_bytes());
        }
        let fields: Vec<(String, Datum)> =
            fields.map(|(name, value)| (name.into(), self.datum(value))).collect();
        let values: Vec<&Datum> = fields.iter().map(|(_, value)| value).collect();
        match name.and_then(|name| self.names.of(name.rsplit('.').next()?, &values)) {
            Some(Datum::Text(text)) => self.text(&text),
            other => other.unwrap_or(Datum::Record(fields)),
        }
    }
}

impl Datum {
    pub fn record<'a>(fields: impl IntoIterator<Item = (&'a str, Datum)>) -> Datum {
        Datum::Record(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    pub fn text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        self.write_text(&mut text);
        text
    }

    /// Without a tuple's parentheses.
    pub fn as_key(&self) -> Vec<u8> {
        let text = self.text();
        if matches!(self, Datum::Tuple(_)) { text[1..text.len() - 1].into() } else { text }
    }

    /// As a key in JSON, without the spaces of the layout. bpftrace drops those in strings too, which can make two keys one.
    pub fn compact(&self) -> String {
        let joined = |parts: &[Datum]| parts.iter().map(Datum::compact).collect::<Vec<_>>().join(",");
        match self {
            Datum::Array(parts) => format!("[{}]", joined(parts)),
            Datum::Tuple(parts) => format!("({})", joined(parts)),
            Datum::Record(fields) => {
                let fields: Vec<_> =
                    fields.iter().map(|(name, value)| format!(".{name}={}", value.compact())).collect();
                format!("{{{}}}", fields.join(","))
            }
            _ => String::from_utf8_lossy(&self.text()).replace("\n        ", "\n"),
        }
    }

    pub fn write_text(&self, out: &mut Vec<u8>) {
        match self {
            Datum::Null => out.extend(b"null"),
            Datum::Bool(truth) => _ = write!(out, "{truth}"),
            Datum::Int(number) => _ = write!(out, "{number}"),
            Datum::Symbolic(_, text) | Datum::Verbatim(text) => out.extend(text.as_bytes()),
            Datum::Text(text) => out.extend(text),
            Datum::Buffer(bytes) => bytes.iter().for_each(|&byte| match byte {
                b' '..=b'~' => out.push(byte),
                _ => _ = write!(out, "\\x{byte:02x}"),
            }),
            Datum::Array(parts) => list(["[", ",", "]"], parts, out, Datum::write_text),
            Datum::Tuple(parts) => list(["(", ", ", ")"], parts, out, Datum::write_text),
            Datum::Record(fields) => list(["{ ", ", ", " }"], fields, out, |(name, value), out| {
                _ = write!(out, ".{name} = ");
                value.write_text(out);
            }),
        }
    }

    pub fn write_json(&self, out: &mut Vec<u8>) {
        match self {
            // A number that a `double` cannot hold is a string, so that no parser rounds it.
            Datum::Int(number) | Datum::Symbolic(number, _) if *number as f64 as i128 != *number => {
                _ = write!(out, "\"{number}\"")
            }
            Datum::Symbolic(number, _) => _ = write!(out, "{number}"),
            Datum::Null | Datum::Bool(_) | Datum::Int(_) | Datum::Verbatim(_) => self.write_text(out),
            Datum::Text(text) => _ = serde_json::to_writer(out, &String::from_utf8_lossy(text)),
            Datum::Buffer(bytes) => {
                list(["[", ",", "]"], bytes, out, |byte, out| _ = write!(out, "{}", byte.cast_signed()))
            }
            Datum::Array(parts) | Datum::Tuple(parts) => list(["[", ",", "]"], parts, out, Datum::write_json),
            Datum::Record(fields) => list(["{", ", ", "}"], fields, out, |(name, value), out| {
                _ = serde_json::to_writer(&mut *out, name);
                out.extend(b": ");
                value.write_json(out);
            }),
        }
    }
}

fn list<T>(
    [open, between, close]: [&str; 3],
    parts: &[T],
    out: &mut Vec<u8>,
    write: impl Fn(&T, &mut Vec<u8>),
) {
    out.extend(open.as_bytes());
    for (position, part) in parts.iter().enumerate() {
        out.extend(between.bytes().filter(|_| position > 0));
        write(part, out);
    }
    out.extend(close.as_bytes());
}
