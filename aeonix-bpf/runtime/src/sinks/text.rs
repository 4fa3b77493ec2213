//! Output for people.

use std::fmt::Display;
use std::io::{self, Write};

use aeonix_format::{Channel, Content, Format, State};

use super::columns::{Cells, Columns};
use super::style::{Paint, Style};
use super::{Lines, bars};
use crate::{Fields, Held, Line, Loss, Sink, Snapshot, SourceLine, Value};

/// Rows are printed as they come, so their columns cannot wait for the widest. These hold a duration of seconds
/// in nanoseconds, and a task's name.
const ROW_NUMBER_WIDTH: usize = 10;
const ROW_TEXT_WIDTH: usize = 16;

const INDENT: &[u8] = b"  ";

/// Moves to a terminal's first line, and clears all below it.
const NEW_SCREEN: &[u8] = b"\x1b[H\x1b[J";

/// Prints output as text to one writer, whole lines at a time, and losses to another.
#[derive(Debug)]
pub struct TextSink<O, R> {
    lines: Lines<O, R>,
    style: Style,
    cells: Cells,
    /// Each set of field names that has had its header, with its columns.
    tables: Vec<(Cells, Columns)>,
    has_screen: bool,
}

impl<O: Write, R: Write> TextSink<O, R> {
    /// Each report starts with the name of the `command`.
    pub fn new(output: O, reports: R, command: &'static str) -> Self {
        TextSink {
            lines: Lines::new(output, reports, command),
            style: Style::default(),
            cells: Cells::default(),
            tables: Vec::new(),
            has_screen: false,
        }
    }

    #[doc(hidden)]
    pub fn with_style(self, style: Style) -> Self {
        TextSink { style, ..self }
    }

    /// Puts a message of the command's among the output, at once.
    pub(super) fn say(&mut self, message: &dyn Display) -> io::Result<()> {
        writeln!(self.lines.pending, "{}: {message}", self.lines.command)?;
        self.lines.flush()
    }

    /// Prints an entry on a line of its own, with its stacks and a histogram's bars below.
    fn entry(&mut self, state: &State, key: Option<Value<'_>>, held: &Held<'_>) -> io::Result<()> {
        let out = &mut self.lines.pending;
        self.style.paint_text(Paint::NAME, state.label(), out);
        self.cells.clear();
        key.into_iter().for_each(|key| self.cells.spread(key));
        if !self.cells.is_empty() {
            let parts: Vec<_> = self.cells.iter().map(|(text, _)| text).collect();
            out.extend([b"[", parts.join(&b", "[..]).as_slice(), b"]"].concat());
        }
        out.extend_from_slice(b": ");
        let summary = match held {
            Held::Value(stack @ Value::Stack(_)) => {
                out.pop();
                self.cells.push_value(stack);
                return self.end_entry();
            }
            Held::Value(value) => {
                value.render(&Format::default(), out);
                return self.end_entry();
            }
            Held::Summary(summary) => summary,
        };
        write!(out, "{summary}")?;
        self.end_entry()?;
        bars::draw(summary, state.is_duration, self.style).iter().try_for_each(|line| {
            self.lines.pending.extend([INDENT, line].concat());
            self.lines.end_line()
        })
    }

    fn end_entry(&mut self) -> io::Result<()> {
        self.lines.pending.extend_from_slice(self.cells.below());
        self.lines.end_line()
    }

    fn table(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let fill = |cells: &mut Cells, (key, held): (Option<Value<'_>>, Held<'_>)| {
            cells.clear();
            key.into_iter().for_each(|key| cells.spread(key));
            cells.spread(held.into());
        };
        let header = snapshot.entries().next().and_then(|(key, held)| header(key?, held));
        let mut columns = Columns::default();
        header.iter().for_each(|header| columns.fit(header));
        for entry in snapshot.entries() {
            fill(&mut self.cells, entry);
            columns.fit(&self.cells);
        }

        self.style.paint_text(Paint::NAME, snapshot.state().label(), &mut self.lines.pending);
        self.lines.pending.push(b':');
        self.lines.end_line()?;
        let mut print = |cells: &Cells, style: Style| {
            self.lines.pending.extend_from_slice(if cells.is_empty() { b"" } else { INDENT });
            style.paint(Paint::HEADER, &mut self.lines.pending, |out| columns.render(cells, out));
            self.lines.end_line()
        };
        header.iter().try_for_each(|header| print(header, self.style))?;
        snapshot.entries().try_for_each(|entry| {
            fill(&mut self.cells, entry);
            print(&self.cells, Style::default())
        })
    }
}

impl<O: Write, R: Write> Sink for TextSink<O, R> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        line.render(&mut self.lines.pending);
        self.lines.end_line()
    }

    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        if let Some(report) = text.as_report(channel, at) {
            return self.lines.report(report);
        }
        text.render(&mut self.lines.pending);
        self.lines.flush_if_full()
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.cells.clear();
        self.cells.push_fields(fields.clone());
        let has_these_names = |header: &Cells| {
            let mut known = header.iter().map(|(name, _)| name);
            fields.column_names().all(|name| known.next() == Some(name.as_bytes())) && known.next().is_none()
        };
        let known = self.tables.iter().position(|(header, _)| has_these_names(header));
        let table = known.unwrap_or(self.tables.len());
        if known.is_none() {
            let (mut header, mut columns) = (Cells::default(), Columns::default());
            fields.column_names().for_each(|name| header.push(name, false));
            columns.fit(&header);
            columns.fit(&self.cells);
            columns.reserve(ROW_NUMBER_WIDTH, ROW_TEXT_WIDTH);
            if !header.is_empty() {
                self.style.paint(Paint::HEADER, &mut self.lines.pending, |out| columns.render(&header, out));
                self.lines.end_line()?;
            }
            self.tables.push((header, columns));
        }
        self.tables[table].1.render(&self.cells, &mut self.lines.pending);
        self.lines.end_line()
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let state = snapshot.state();
        if snapshot.entries().len() == 0 {
            self.style.paint_text(Paint::NAME, state.label(), &mut self.lines.pending);
            self.lines.pending.extend_from_slice(b": empty");
            self.lines.end_line()
        } else if state.keys.is_none()
            || snapshot.is_one_key()
            || matches!(state.content, Content::Histogram(_))
        {
            snapshot.entries().try_for_each(|(key, held)| self.entry(state, key, &held))
        } else {
            self.table(snapshot)
        }
    }

    fn redraw(&mut self) -> io::Result<()> {
        self.tables.clear();
        if self.style.can_redraw {
            self.lines.pending.extend_from_slice(NEW_SCREEN);
            Ok(())
        } else if std::mem::replace(&mut self.has_screen, true) {
            self.lines.end_line()
        } else {
            Ok(())
        }
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.lines.report(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.lines.notice(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.lines.flush()
    }
}

/// The headings of a map's table, if any of its columns has a name.
fn header(key: Value<'_>, held: Held<'_>) -> Option<Cells> {
    let is_named = matches!(key, Value::Record { .. })
        || matches!(held, Held::Summary(_) | Held::Value(Value::Record { .. }));
    let mut header = Cells::default();
    header.spread_headings(key, "key");
    header.spread_headings(held.into(), "value");
    (is_named && !header.is_empty()).then_some(header)
}
