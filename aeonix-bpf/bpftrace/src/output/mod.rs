//! bpftrace's text and JSON, for a program that links the standard module `bpftrace`.
//!
//! Such a program prints lines and states as any other does. All else it sends as rows, which the name of their first
//! field tells apart: `value`, `map`, `time` and `joined` are output, and the [`Directive`]s are not.

mod datum;
mod directives;
mod histograms;
mod maps;
mod names;
pub(crate) mod problems;
mod series;
mod stacks;

use std::io::{self, Write};

use aeonix_format::{Align, Channel, LossKind, Origin, Piece, SourceFile};
use aeonix_runtime::{Fields, Line, Loss, Sink, Snapshot, SourceLine, Stage, Value, push_escaped};

use self::datum::{Datum, Reader};
use self::directives::Directive;
use self::maps::Maps;

pub use self::directives::WithoutDirectives;

/// The size of a pipe, so that one write fills it.
const BATCH: usize = 64 * 1024;

/// What bpftrace's own test engine, and programs that copy it, wait for.
const NOTICE: &str = "__BPFTRACE_NOTIFY_PROBES_ATTACHED";

/// Whether a program that is made of these files prints as bpftrace does.
pub fn is_wanted(files: &[SourceFile]) -> bool {
    files.iter().any(|file| file.module == crate::MODULE)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    pub is_json: bool,
    /// Whether to leave out the count of probes.
    pub is_quiet: bool,
    pub hides_warnings: bool,
    /// Whether a failed read is a record in JSON, as under `-k`, and no line on standard error.
    pub warns_of_reads: bool,
    /// Whether to escape what a traced process has written. Elsewhere a parser expects the bytes as they are.
    pub is_terminal: bool,
}

pub struct ScriptSink<O, R> {
    output: O,
    reports: R,
    manner: Manner,
    reader: Reader,
    maps: Maps,
    pending: Vec<u8>,
    /// What `begin` has said waits here until the probes are attached. Each part says whether it is a report.
    held: Option<Vec<(bool, Vec<u8>)>>,
    probes: Option<i128>,
    has_ended: bool,
}

impl<O: Write, R: Write> ScriptSink<O, R> {
    pub fn new(output: O, reports: R, manner: Manner) -> Self {
        let (reader, maps) = (Reader::new(manner.is_terminal && !manner.is_json), Maps::default());
        let (pending, held) = (Vec::new(), Some(Vec::new()));
        ScriptSink { output, reports, manner, reader, maps, pending, held, probes: None, has_ended: false }
    }

    fn send(&mut self, is_report: bool, bytes: &[u8]) -> io::Result<()> {
        match &mut self.held {
            Some(held) => held.push((is_report, bytes.into())),
            None if is_report => self.reports.write_all(bytes)?,
            None => self.output.write_all(bytes).and_then(|()| self.output.flush())?,
        }
        Ok(())
    }

    fn report(&mut self, text: &[u8]) -> io::Result<()> {
        self.flush()?;
        let mut line = Vec::new();
        push_escaped(text.trim_ascii_end(), Origin::File, &mut line);
        line.push(b'\n');
        self.send(true, &line)
    }

    /// One piece of output of a JSON type. In text, `ending` follows it.
    fn print(&mut self, kind: &str, datum: &Datum, ending: &[u8]) -> io::Result<()> {
        if self.manner.is_json {
            write!(self.pending, r#"{{"type": "{kind}", "data": "#)?;
            datum.write_json(&mut self.pending);
            self.pending.extend(b"}\n");
        } else {
            datum.write_text(&mut self.pending);
            self.pending.extend(ending);
        }
        self.flush_if_full()
    }

    fn print_record(&mut self, record: &Datum) -> io::Result<()> {
        record.write_json(&mut self.pending);
        self.pending.push(b'\n');
        self.flush_if_full()
    }

    fn flush_if_full(&mut self) -> io::Result<()> {
        if self.pending.len() < BATCH { Ok(()) } else { self.flush() }
    }

    fn print_line(&mut self, kind: &str, line: &Line<'_>, ending: &[u8]) -> io::Result<()> {
        if self.manner.is_json {
            let mut text = Vec::new();
            render(&mut self.reader, line, &mut text);
            text.extend(ending.iter().filter(|_| kind == "printf"));
            return self.print(kind, &Datum::Text(text), b"");
        }
        render(&mut self.reader, line, &mut self.pending);
        self.pending.extend(ending);
        self.flush_if_full()
    }

    fn announce(&mut self) -> io::Result<()> {
        match self.probes.filter(|_| !self.manner.is_quiet) {
            Some(count) if self.manner.is_json => {
                let line = format!(
                    r#"{{"type": "attached_probes", "count": {count}, "data": {{"probes": {count}}}}}"#
                );
                self.send(false, (line + "\n").as_bytes())?;
            }
            Some(count) => self.send(
                true,
                format!("Attached {count} probe{}\n", if count == 1 { "" } else { "s" }).as_bytes(),
            )?,
            None => {}
        }
        std::env::var_os(NOTICE).map_or(Ok(()), |_| self.send(false, format!("{NOTICE}\n").as_bytes()))
    }
}

/// Numbers and whole strings print as in Aeonix.
fn render(reader: &mut Reader, line: &Line<'_>, out: &mut Vec<u8>) {
    let as_usual = |line: &Line<'_>, escapes, out: &mut _| {
        if escapes { line.render(out) } else { line.render_unescaped(out) }
    };
    if line.values.clone().all(|value| reader.is_usual(&value)) {
        return as_usual(line, reader.escapes, out);
    }
    let mut values = line.values.clone();
    for piece in line.pieces {
        let alone = Line { pieces: std::slice::from_ref(piece), values: values.clone() };
        let Piece::Value(format) = piece else {
            as_usual(&alone, false, out);
            continue;
        };
        let Some(value) = values.next().filter(|value| !reader.is_usual(value)) else {
            as_usual(&alone, reader.escapes, out);
            continue;
        };
        let text = reader.datum(value).text();
        let padding = vec![
            format.fill.map_or(b' ', |fill| fill as u8);
            (format.width as usize).saturating_sub(text.len())
        ];
        out.extend(
            if format.align == Some(Align::Right) { [padding, text] } else { [text, padding] }.concat(),
        );
    }
}

/// The text of an error of the system, as C's `strerror` has it.
pub fn without_code(error: &str) -> &str {
    error.split(" (os error").next().unwrap_or(error)
}

fn place(SourceLine { file, line, columns: (start, end) }: SourceLine<'_>) -> String {
    if end > start { format!("{file}:{line}:{start}-{end}") } else { format!("{file}:{line}") }
}

impl<O: Write, R: Write> Sink for ScriptSink<O, R> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        self.print_line("printf", line, b"\n")
    }

    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        let (kind, severity) = match channel {
            Channel::Plain => return self.print_line("printf", text, b""),
            Channel::File(_) | Channel::Shell => {
                // It is no string of the script's, so no length makes it a cut one.
                let mut content = Vec::new();
                if self.reader.escapes {
                    text.render(&mut content)
                } else {
                    text.render_unescaped(&mut content)
                }
                let (kind, ending) = if channel == Channel::Shell { ("syscall", "\n") } else { ("cat", "") };
                return self.print(kind, &Datum::Text(content), ending.as_bytes());
            }
            Channel::Warning if self.manner.hides_warnings => return Ok(()),
            Channel::Warning => ("warnf", "WARNING"),
            Channel::Error => ("errorf", "ERROR"),
        };
        let mut message = Vec::new();
        render(&mut self.reader, text, &mut message);
        if !self.manner.is_json {
            return self.report(&[format!("{}: {severity}: ", place(at)).into_bytes(), message].concat());
        }
        self.print_record(&problems::of_message(kind, message, at))
    }

    fn spell(&mut self, text: &Line<'_>, out: &mut Vec<u8>) {
        let escapes = std::mem::take(&mut self.reader.escapes);
        render(&mut self.reader, text, out);
        self.reader.escapes = escapes;
    }

    fn reach(&mut self, stage: Stage) -> io::Result<()> {
        if self.held.is_some() {
            self.flush()?;
            let held = self.held.take().unwrap_or_default();
            self.announce()?;
            held.into_iter().try_for_each(|(is_report, bytes)| self.send(is_report, &bytes))?;
        }
        self.has_ended = stage == Stage::Ended;
        self.pending.extend(b"\n\n".iter().filter(|_| self.has_ended && !self.manner.is_json));
        Ok(())
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        match Directive::of(fields) {
            Some(Directive::Probes(count)) => self.probes = Some(count),
            Some(Directive::Settings(settings)) => self.reader.settings = settings,
            Some(Directive::Next(label, options)) => self.maps.expect(label, options),
            None => {
                let values: Vec<_> = fields.clone().collect();
                return match values.clone()[..] {
                    [("value", ref value)] => {
                        let datum = self.reader.datum(value.clone());
                        self.print("value", &datum, b"\n")
                    }
                    [("joined", Value::String(text))] => self.print("join", &self.reader.text(text), b"\n"),
                    [("time", Value::String(pattern)), ("wall", Value::Int(wall))] => {
                        self.print("time", &Datum::Text(names::time(pattern, wall)), b"")
                    }
                    [("map", Value::String(label)), ("value", ref value)] => {
                        let datum = self.reader.datum(value.clone());
                        self.maps.print_scalar(
                            &String::from_utf8_lossy(label),
                            datum,
                            self.manner.is_json,
                            &mut self.pending,
                        );
                        self.flush_if_full()
                    }
                    _ => {
                        let datum = self.reader.datum(Value::Record { name: None, fields: fields.clone() });
                        self.print("value", &datum, b"\n")
                    }
                };
            }
        }
        Ok(())
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        self.maps.print(snapshot, &mut self.reader, (self.has_ended, self.manner.is_json), &mut self.pending);
        self.flush_if_full()
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        if let Some(record) = problems::of_loss(loss, self.manner.warns_of_reads)
            .filter(|_| self.manner.is_json && !self.manner.hides_warnings)
        {
            return self.print_record(&record);
        }
        let (count, at) = (loss.count, place(loss.at));
        let report = match loss.kind {
            LossKind::Events if self.manner.is_json => {
                return writeln!(
                    self.pending,
                    r#"{{"type": "lost_events", "count": {count}, "data": {{"events": {count}}}}}"#
                );
            }
            LossKind::Events => format!("Lost {count} events"),
            LossKind::Fault => format!("{at}: ERROR: {}", loss.kind.describe(count, loss.message)),
            // Only `cat` gives this kind a cause.
            LossKind::Unreadable if let Some((path, cause)) = loss.message.rsplit_once(": ") => {
                format!("ERROR: failed to open file '{path}' ({})", without_code(cause))
            }
            _ if self.manner.hides_warnings => return Ok(()),
            LossKind::MapFull => format!(
                "{at}: WARNING: Map full; can't update element ({count} dropped); max_map_keys makes it larger"
            ),
            kind => format!("{at}: WARNING: {}", kind.describe(count, loss.message)),
        };
        self.report(report.as_bytes())
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        if self.manner.hides_warnings { Ok(()) } else { self.report(format!("WARNING: {text}").as_bytes()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        let sent = if pending.is_empty() { Ok(()) } else { self.send(false, &pending) };
        pending.clear();
        self.pending = pending;
        sent
    }
}
