//! The sinks that the commands print through.

mod bars;
mod columns;
mod csv;
mod folded;
mod folding;
mod json;
mod style;
mod text;

use std::fmt::Display;
use std::io::{self, Write};

pub use self::folded::FoldedSink;
pub use self::folding::Folder;
pub use self::json::JsonSink;
pub use self::style::Style;
pub use self::text::TextSink;

pub use self::csv::CsvSink;

/// The size of a pipe, so that one write fills it.
const BATCH: usize = 64 * 1024;

/// Gathers whole lines for one writer, and reports losses to another.
#[derive(Debug)]
struct Lines<O, R> {
    output: O,
    reports: R,
    command: &'static str,
    pending: Vec<u8>,
}

impl<O: Write, R: Write> Lines<O, R> {
    fn new(output: O, reports: R, command: &'static str) -> Self {
        Lines { output, reports, command, pending: Vec::new() }
    }

    #[inline]
    fn end_line(&mut self) -> io::Result<()> {
        self.pending.push(b'\n');
        self.flush_if_full()
    }

    #[inline]
    fn flush_if_full(&mut self) -> io::Result<()> {
        if self.pending.len() < BATCH { Ok(()) } else { self.flush() }
    }

    fn report(&mut self, report: impl Display) -> io::Result<()> {
        self.flush()?;
        self.reports.write_all(format!("{}: {report}\n", self.command).as_bytes())
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.report(format_args!("note: {text}"))
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let written = self.output.write_all(&self.pending);
        self.pending.clear();
        written.and_then(|()| self.output.flush())
    }
}
