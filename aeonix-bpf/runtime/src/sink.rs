//! Where a program's output goes.

use std::{fmt, io};

use aeonix_format::{Channel, Location, LossKind, SourceFile};

use crate::{Fields, Line, Snapshot};

/// Takes what a program prints and what it loses, in order. An error ends the trace.
pub trait Sink {
    /// A line from `emitln`.
    fn line(&mut self, line: &Line<'_>) -> io::Result<()>;

    /// What `emit`, `emit_warning` or `emit_error` at that place says, or what `emit_file` or `shell` has got.
    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        match text.as_report(channel, at) {
            Some(report) => self.notice(&report),
            None => self.line(text),
        }
    }

    /// Appends a path or a command line, with its values as this sink would print them.
    #[doc(hidden)]
    fn spell(&mut self, text: &Line<'_>, out: &mut Vec<u8>) {
        text.render_unescaped(out);
    }

    /// Tells how far the trace has come.
    #[doc(hidden)]
    fn reach(&mut self, _stage: Stage) -> io::Result<()> {
        Ok(())
    }

    /// A record or struct from `emitln`.
    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()>;

    /// A state, from `emitln` or at the end of the trace.
    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()>;

    /// What was lost at one place since the last report.
    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()>;

    /// `redraw()`: what follows takes the place of what was printed before.
    fn redraw(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Something about the run that its user should know, though nothing is lost. Each comes once.
    fn notice(&mut self, _text: &str) -> io::Result<()> {
        Ok(())
    }

    /// Passes on whatever is held back. It is called when output pauses, and before anything else can write.
    fn flush(&mut self) -> io::Result<()>;
}

/// See [`Sink::reach`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// `#init` has run, and the hooks are live unless it has ended the trace.
    Started,
    /// `#final` has run, and the exposed state comes next.
    Ended,
}

/// A file and a line, which displays as `probe.ax:7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceLine<'a> {
    /// The file's name.
    pub file: &'a str,
    /// From 1.
    pub line: u32,
    /// From 1: the first byte's column, and in a translated file the one past the last.
    #[doc(hidden)]
    pub columns: (u32, u32),
}

impl<'a> SourceLine<'a> {
    /// Looks a location up among a manifest's files.
    pub fn new(location: Location, files: &'a [SourceFile]) -> Self {
        let file = files.get(location.file as usize);
        let (file, at, length) = match file.and_then(|file| file.origin(location)) {
            Some((original, mark)) => (original.name.as_str(), mark.origin, mark.length),
            None => (file.map_or("?", |file| &file.name), location, 0),
        };
        SourceLine { file, line: at.line, columns: (at.column, at.column.saturating_add(length)) }
    }
}

impl fmt::Display for SourceLine<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.file, self.line)
    }
}

/// A report of losses of one kind at one place. Counts add up over reports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss<'a> {
    /// What sort of loss.
    pub kind: LossKind,
    /// How many since the last report.
    pub count: u64,
    /// Where.
    pub at: SourceLine<'a>,
    /// The cause of the latest, or empty if the kind says it all. For a full map, the map's name.
    pub message: &'a str,
}

impl fmt::Display for Loss<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.at, self.kind.describe(self.count, self.message))
    }
}
