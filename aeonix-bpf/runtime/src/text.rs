//! Renders values as text. Every function appends to a buffer, and allocates only by growing it, and
//! for lists and names.

use aeonix_format::Origin;
use std::io::Write;
use std::iter;

use aeonix_format::{Align, CUT_MARK, Channel, Format, Piece, Radix, TEXT_LIMIT};

use crate::cursor::Simple;
use crate::{Addresses, SourceLine, Value, Values, float, push_escaped};

/// One line of output, not yet rendered.
#[derive(Clone, Debug)]
pub struct Line<'a> {
    /// Its parts.
    pub pieces: &'a [Piece],
    /// A value for each [`Piece::Value`].
    pub values: Values<'a>,
}

impl Line<'_> {
    /// Appends the line as a terminal should show it, without a line end.
    #[inline]
    pub fn render(&self, out: &mut Vec<u8>) {
        self.render_from(Origin::Traced, out);
    }

    /// Appends the line with its strings as they are, for a format that has its own escapes.
    #[inline]
    pub fn render_unescaped(&self, out: &mut Vec<u8>) {
        self.render_from(Origin::Source, out);
    }

    /// The message, if the channel is one for those.
    pub(crate) fn as_report(&self, channel: Channel, at: SourceLine<'_>) -> Option<String> {
        let severity = match channel {
            Channel::Warning => "warning",
            Channel::Error => "error",
            Channel::Plain | Channel::File(_) | Channel::Shell => return None,
        };
        let mut text = Vec::new();
        self.render(&mut text);
        Some(format!("{at}: {severity}: {}", String::from_utf8_lossy(text.trim_ascii_end())))
    }

    fn render_from(&self, worst: Origin, out: &mut Vec<u8>) {
        let (start, mut values, mut stack_end) = (out.len(), self.values.clone(), None);
        for piece in self.pieces {
            let format = match piece {
                // The space between two values is not worth a call of memcpy.
                Piece::Literal(text) if text.len() == 1 => {
                    out.push(text[0]);
                    continue;
                }
                Piece::Literal(text) => {
                    out.extend_from_slice(text);
                    continue;
                }
                Piece::Value(format) => format,
            };
            let origin = format.origin.min(worst);
            if format.is_bare()
                && let Some(simple) = values.next_simple()
            {
                simple.render(origin, out);
                continue;
            }
            match values.next() {
                Some(Value::Stack(stack)) => {
                    let follows_stack = stack_end.is_some_and(|end| !break_line(end, out));
                    out.truncate(start + out[start..].trim_ascii_end().len());
                    out.extend((out.len() > start).then_some(b'\n'));
                    push_frames(&stack, follows_stack, out);
                    stack_end = Some(out.len());
                }
                Some(value) => value.render(&Format { origin, ..*format }, out),
                None => {}
            }
        }
        if let Some(end) = stack_end {
            break_line(end, out);
        }
    }
}

impl Simple<'_> {
    /// Appends what [`Value::render`] would, with a bare format.
    #[inline(always)]
    pub(crate) fn render(self, origin: Origin, out: &mut Vec<u8>) {
        match self {
            Simple::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
            Simple::String(text) => push_escaped(text, origin, out),
        }
    }
}

/// Moves what follows a stack, which ends at `end`, to a line of its own. Gives whether there is anything.
fn break_line(end: usize, out: &mut Vec<u8>) -> bool {
    let rest = out[end..].trim_ascii_start().len();
    out.splice(end..out.len() - rest, (rest > 0).then_some(b'\n'));
    rest > 0
}

/// Appends a line for each frame, without a last line end.
pub(crate) fn push_frames(stack: &Addresses<'_>, follows_stack: bool, out: &mut Vec<u8>) {
    let names = stack.names();
    let notes = [follows_stack.then_some("--"), names.is_empty().then_some("(no frames)")];
    for line in notes.into_iter().flatten().chain(names.iter().map(String::as_str)) {
        out.extend_from_slice(b"    ");
        push_escaped(line.as_bytes(), Origin::Traced, out);
        out.push(b'\n');
    }
    out.pop();
}

impl Value<'_> {
    /// Appends the value as `format` says. Strings inside composite values are quoted.
    #[inline]
    pub fn render(&self, format: &Format, out: &mut Vec<u8>) {
        let start = out.len();
        let mut align = Align::Left;
        match *self {
            Value::Dynamic { ref content, .. } => {
                return content.clone().for_each(|content| content.render(format, out));
            }
            Value::Int(_) | Value::Unsigned(_) | Value::Float(_) => {
                let digits = push_number(self, format, out);
                if format.zero {
                    let missing = (format.width as usize).saturating_sub(out.len() - start);
                    out.splice(digits..digits, iter::repeat_n(b'0', missing));
                }
                align = Align::Right;
            }
            Value::String(text) => push_escaped(shorten(text, format.precision), format.origin, out),
            Value::List(items) => {
                let text = items.iter().collect::<Vec<_>>().join(&b' ');
                push_escaped(shorten(&text, format.precision), format.origin, out);
            }
            Value::Symbol(address) => {
                push_escaped(shorten(address.name().as_bytes(), format.precision), format.origin, out);
            }
            Value::Stack(stack) => return push_frames(&stack, false, out),
            Value::Bool(_) => {
                push_nested(self, format, out);
                let kept = shorten(&out[start..], format.precision).len();
                out.truncate(start + kept);
            }
            _ => push_nested(self, format, out),
        }
        if format.width > 0 {
            pad(start, format.align.unwrap_or(align), format, out);
        }
    }
}

/// Returns where the digits start, after any sign and prefix.
#[inline]
fn push_number(value: &Value<'_>, format: &Format, out: &mut Vec<u8>) -> usize {
    let (negative, magnitude) = match *value {
        Value::Int(number) if format.radix == Radix::Decimal => (number < 0, number.unsigned_abs()),
        Value::Int(number) => (false, number as u64),
        Value::Unsigned(number) => (false, number),
        Value::Float(number) => return float::push(number, format, out),
        _ => return out.len(),
    };
    if negative || format.sign {
        out.push(if negative { b'-' } else { b'+' });
    }
    if format.alternate {
        out.extend_from_slice(match format.radix {
            Radix::Decimal => b"",
            Radix::LowerHex | Radix::UpperHex => b"0x",
            Radix::Octal => b"0o",
            Radix::Binary => b"0b",
        });
    }
    let digits = out.len();
    match format.radix {
        Radix::Decimal => out.extend_from_slice(itoa::Buffer::new().format(magnitude).as_bytes()),
        Radix::LowerHex => push_format(format_args!("{magnitude:x}"), out),
        Radix::UpperHex => push_format(format_args!("{magnitude:X}"), out),
        Radix::Octal => push_format(format_args!("{magnitude:o}"), out),
        Radix::Binary => push_format(format_args!("{magnitude:b}"), out),
    }
    digits
}

pub(crate) fn push_format(text: std::fmt::Arguments<'_>, out: &mut Vec<u8>) {
    out.write_fmt(text).expect("a vector takes any number of bytes");
}

/// Appends a value as it looks in source text. Of the format, only what shapes digits applies.
fn push_nested(value: &Value<'_>, format: &Format, out: &mut Vec<u8>) {
    let mut push_list = |open: &str, items: &Values<'_>, close: &str| {
        out.extend_from_slice(open.as_bytes());
        for (position, item) in items.clone().enumerate() {
            out.extend_from_slice(if position == 0 { b"" } else { b", " });
            push_nested(&item, format, out);
        }
        out.extend_from_slice(close.as_bytes());
    };
    match value {
        Value::Tuple(elements) => push_list("(", elements, if elements.len() == 1 { ",)" } else { ")" }),
        Value::Array(elements) => push_list("[", elements, "]"),
        Value::Option(payload) if payload.len() > 0 => push_list("Some(", payload, ")"),
        Value::Option(_) => out.extend_from_slice(b"None"),
        Value::Dynamic { content, .. } => push_list("", content, ""),
        Value::Result { is_err, payload } => push_list(if *is_err { "Err(" } else { "Ok(" }, payload, ")"),
        Value::Bool(truth) => out.extend_from_slice(if *truth { b"true" } else { b"false" }),
        Value::Int(_) | Value::Unsigned(_) | Value::Float(_) => _ = push_number(value, format, out),
        Value::Summary(summary) => push_format(format_args!("{summary}"), out),
        Value::Address(address) => push_format(format_args!("{address:#x}"), out),
        Value::String(text) => push_quoted(text, out),
        Value::Symbol(address) => push_quoted(address.name().as_bytes(), out),
        Value::List(items) => push_strings(items.iter(), out),
        Value::Stack(stack) => push_strings(stack.names().iter().map(String::as_bytes), out),
        Value::Bytes(bytes) => {
            let digits =
                if format.radix == Radix::UpperHex { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
            for &byte in bytes.iter().take(TEXT_LIMIT as usize) {
                out.extend([digits[usize::from(byte >> 4)], digits[usize::from(byte & 15)]]);
            }
            // Only a value that was cut is longer than the limit.
            if bytes.len() > TEXT_LIMIT as usize {
                out.extend_from_slice(CUT_MARK.as_bytes());
            }
        }
        Value::Record { name, fields } => {
            push_format(format_args!("{}(", name.unwrap_or("")), out);
            for (position, (name, field)) in fields.clone().enumerate() {
                push_format(format_args!("{}{name}: ", if position == 0 { "" } else { ", " }), out);
                push_nested(&field, format, out);
            }
            out.push(b')');
        }
    }
}

fn push_strings<'a>(items: impl Iterator<Item = &'a [u8]>, out: &mut Vec<u8>) {
    out.push(b'[');
    for (position, item) in items.enumerate() {
        out.extend_from_slice(if position == 0 { b"" } else { b", " });
        push_quoted(item, out);
    }
    out.push(b']');
}

fn push_quoted(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for run in text.split_inclusive(|byte| matches!(byte, b'"' | b'\\')) {
        push_escaped(run, Origin::Traced, out);
        if matches!(run.last(), Some(b'"' | b'\\')) {
            out.insert(out.len() - 1, b'\\');
        }
    }
    out.push(b'"');
}

/// The offsets at which characters start. Counting them this way also gives invalid UTF-8 a length.
fn character_starts(text: &[u8]) -> impl Iterator<Item = usize> {
    text.iter().enumerate().filter(|(_, byte)| *byte & 0xc0 != 0x80).map(|(offset, _)| offset)
}

#[inline]
fn shorten(text: &[u8], precision: Option<u32>) -> &[u8] {
    let end = precision.and_then(|characters| character_starts(text).nth(characters as usize));
    &text[..end.unwrap_or(text.len())]
}

/// Pads what was appended from `start` on to the format's width.
fn pad(start: usize, align: Align, format: &Format, out: &mut Vec<u8>) {
    let missing = (format.width as usize).saturating_sub(character_starts(&out[start..]).count());
    let before = match align {
        Align::Left => 0,
        Align::Centre => missing / 2,
        Align::Right => missing,
    };
    let mut encoded = [0; 4];
    let fill = format.fill.unwrap_or(' ').encode_utf8(&mut encoded).as_bytes();
    (0..before).for_each(|_| out.extend_from_slice(fill));
    out[start..].rotate_right(before * fill.len());
    (before..missing).for_each(|_| out.extend_from_slice(fill));
}
