//! Output for programs: one JSON object a line.
//!
//! It is written directly, since a serialiser would take only valid UTF-8, and would leave some characters that
//! command a terminal as they are.

use std::io::{self, Write};

use aeonix_format::Format;

use super::Lines;
use crate::cursor::Simple;
use crate::escaping::{is_deceptive, is_plain};
use crate::{Fields, Line, Loss, Sink, Snapshot, SourceLine, Summary, Value};
use aeonix_format::{Channel, Origin};

/// Prints output and losses as JSON to one writer, and the losses also as text to another.
#[derive(Debug)]
pub struct JsonSink<O, R> {
    lines: Lines<O, R>,
    text: Vec<u8>,
}

impl<O: Write, R: Write> JsonSink<O, R> {
    /// Each report in text starts with the name of the `command`.
    pub fn new(output: O, reports: R, command: &'static str) -> Self {
        JsonSink { lines: Lines::new(output, reports, command), text: Vec::new() }
    }

    #[inline]
    fn end_object(&mut self) -> io::Result<()> {
        self.lines.pending.push(b'}');
        self.lines.end_line()
    }
}

impl<O: Write, R: Write> Sink for JsonSink<O, R> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        let out = &mut self.lines.pending;
        out.extend_from_slice(br#"{"type":"line","text":""#);
        // Most lines need no escape, and can stay where they are rendered.
        let start = out.len();
        line.render_unescaped(out);
        if !needs_no_escape(&out[start..]) {
            self.text.clear();
            self.text.extend(out.drain(start..));
            push_with_escapes(&self.text, out)?;
        }
        out.push(b'"');
        self.end_object()
    }

    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        if let Some(report) = text.as_report(channel, at) {
            return self.lines.report(report);
        }
        self.text.clear();
        text.render_unescaped(&mut self.text);
        self.lines.pending.extend_from_slice(br#"{"type":"text","text":"#);
        push_string(&self.text, &mut self.lines.pending)?;
        self.end_object()
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.lines.pending.extend_from_slice(br#"{"type":"record","fields":"#);
        push_fields(fields.clone(), &mut self.lines.pending)?;
        self.end_object()
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let out = &mut self.lines.pending;
        out.extend_from_slice(br#"{"type":"state","name":"#);
        push_string(snapshot.state().label().as_bytes(), out)?;
        if snapshot.state().keys.is_none() {
            out.extend_from_slice(br#","value":"#);
            snapshot.entries().try_for_each(|(_, held)| push_value(held.into(), out))?;
        } else {
            out.extend_from_slice(br#","entries":"#);
            push_list(snapshot.entries(), out, |(key, held), out| {
                out.extend_from_slice(br#"{"key":"#);
                key.into_iter().try_for_each(|key| push_value(key, out))?;
                out.extend_from_slice(br#","value":"#);
                push_value(held.into(), out)?;
                out.write_all(b"}")
            })?;
        }
        self.end_object()
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        let out = &mut self.lines.pending;
        write!(out, r#"{{"type":"loss","kind":"{}","count":{},"at":"#, loss.kind.name(), loss.count)?;
        push_string(loss.at.to_string().as_bytes(), out)?;
        if !loss.message.is_empty() {
            out.extend_from_slice(br#","message":"#);
            push_string(loss.message.as_bytes(), out)?;
        }
        self.end_object()?;
        self.lines.report(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.lines.notice(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.lines.flush()
    }
}

fn push_summary(summary: Summary<'_>, out: &mut Vec<u8>) -> io::Result<()> {
    let (count, sum, mean) = (summary.count(), summary.exact_sum(), summary.mean());
    let (minimum, maximum) = (summary.minimum(), summary.maximum());
    write!(out, r#"{{"count":{count},"sum":{sum},"mean":{mean:?},"min":{minimum},"max":{maximum}"#)?;
    if summary.scale().is_some() {
        for percent in Summary::PERCENTILES {
            write!(out, r#","p{percent}":{}"#, summary.percentile(percent))?;
        }
        out.extend_from_slice(br#","buckets":"#);
        push_list(summary.buckets().filter(|bucket| bucket.count > 0), out, |bucket, out| {
            write!(out, r#"{{"lo":{},"hi":{},"count":{}}}"#, bucket.low, bucket.high, bucket.count)
        })?;
    }
    out.write_all(b"}")
}

fn push_value(value: Value<'_>, out: &mut Vec<u8>) -> io::Result<()> {
    match value {
        // JSON has no number for these, and most languages can parse these words.
        Value::Float(number) if number.is_nan() => push_string(b"NaN", out)?,
        Value::Float(f64::INFINITY) => push_string(b"Infinity", out)?,
        Value::Float(f64::NEG_INFINITY) => push_string(b"-Infinity", out)?,
        Value::Bool(_) | Value::Int(_) | Value::Unsigned(_) | Value::Float(_) => {
            value.render(&Format::default(), out)
        }
        Value::Summary(summary) => push_summary(summary, out)?,
        Value::String(text) => push_string(text, out)?,
        Value::Symbol(address) => push_string(address.name().as_bytes(), out)?,
        Value::List(items) => push_list(items.iter(), out, push_string)?,
        Value::Stack(stack) => push_list(stack.names().iter().map(String::as_bytes), out, push_string)?,
        Value::Bytes(_) | Value::Address(_) => {
            out.push(b'"');
            value.render(&Format::default(), out);
            out.push(b'"');
        }
        Value::Tuple(elements) | Value::Array(elements) => push_list(elements, out, push_value)?,
        Value::Record { fields, .. } => push_fields(fields, out)?,
        Value::Option(mut payload) => match payload.next() {
            Some(payload) => push_value(payload, out)?,
            None => out.extend_from_slice(b"null"),
        },
        Value::Dynamic { mut content, .. } => content.try_for_each(|content| push_value(content, out))?,
        Value::Result { is_err, mut payload } => {
            write!(out, r#"{{"{}":"#, if is_err { "err" } else { "ok" })?;
            payload.try_for_each(|payload| push_value(payload, out))?;
            out.push(b'}');
        }
    }
    Ok(())
}

fn push_fields(mut fields: Fields<'_>, out: &mut Vec<u8>) -> io::Result<()> {
    out.push(b'{');
    for (position, name) in fields.names().enumerate() {
        if position > 0 {
            out.push(b',');
        }
        push_string(name.as_bytes(), out)?;
        out.push(b':');
        match fields.next_simple() {
            Some((_, Simple::String(text))) => push_string(text, out)?,
            Some((_, number)) => number.render(Origin::Source, out),
            None => fields.next().map_or(Ok(()), |(_, field)| push_value(field, out))?,
        }
    }
    out.write_all(b"}")
}

fn push_list<T>(
    items: impl Iterator<Item = T>,
    out: &mut Vec<u8>,
    push: impl Fn(T, &mut Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    out.push(b'[');
    for (position, item) in items.enumerate() {
        out.extend_from_slice(if position == 0 { b"" } else { b"," });
        push(item, out)?;
    }
    out.write_all(b"]")
}

#[inline(always)]
fn push_string(text: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    out.push(b'"');
    if needs_no_escape(text) {
        out.extend_from_slice(text);
    } else {
        push_with_escapes(text, out)?;
    }
    out.push(b'"');
    Ok(())
}

#[inline]
fn needs_no_escape(text: &[u8]) -> bool {
    static STANDS_FOR_ITSELF: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0_u8);
        while byte.is_ascii() {
            table[byte as usize] = is_plain(byte) && !matches!(byte, b'"' | b'\\');
            byte += 1;
        }
        table
    };
    text.iter().all(|&byte| STANDS_FOR_ITSELF[usize::from(byte)])
}

/// JSON cannot hold a byte that is not UTF-8, so that becomes the four characters `\xNN`, as it does in text.
fn push_with_escapes(text: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' => out.extend([b'\\', character as u8]),
                '\n' => out.extend_from_slice(b"\\n"),
                '\t' => out.extend_from_slice(b"\\t"),
                _ if is_deceptive(character) => write!(out, "\\u{:04x}", u32::from(character))?,
                _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        chunk.invalid().iter().try_for_each(|byte| write!(out, "\\\\x{byte:02x}"))?;
    }
    Ok(())
}
