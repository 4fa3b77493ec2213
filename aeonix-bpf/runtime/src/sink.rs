//! Where a program's output goes.

use std::{fmt, io};

use aeonix_format::{Location, LossKind, SourceFile};

use crate::{Fields, Line, Snapshot};

/// Takes what a program prints and what it loses, in order. An error ends the trace.
pub trait Sink {
    /// A line from `emitln`.
    fn line(&mut self, line: &Line<'_>) -> io::Result<()>;

    /// A record or struct from `emitln`.
    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()>;

    /// A state, from `emitln` or at the end of the trace.
    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()>;

    /// What was lost at one place since the last report.
    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()>;

    /// Something about the run that its user should know, though nothing is lost. Each comes once.
    fn notice(&mut self, _text: &str) -> io::Result<()> {
        Ok(())
    }

    /// Passes on whatever is held back. It is called when output pauses, and before anything else can write.
    fn flush(&mut self) -> io::Result<()>;
}

/// A file and a line, which displays as `probe.ax:7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceLine<'a> {
    /// The file's name.
    pub file: &'a str,
    /// From 1.
    pub line: u32,
}

impl<'a> SourceLine<'a> {
    /// Looks a location up among a manifest's files.
    pub fn new(location: Location, files: &'a [SourceFile]) -> Self {
        SourceLine {
            file: files.get(location.file as usize).map_or("?", |file| &file.name),
            line: location.line,
        }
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
        let Loss { kind, count, at, message } = *self;
        let (verb, one, many, cause) = match kind {
            LossKind::Fault if count == 1 => return write!(formatter, "{at}: fault: {message}"),
            LossKind::Fault => return write!(formatter, "{at}: fault: {message} ({count} times)"),
            LossKind::Events => ("lost", "event", "events", "the buffer was full; --buffer makes it larger"),
            LossKind::MapFull => {
                let updates = if count == 1 { "update" } else { "updates" };
                let remedy = "#capacity makes it larger";
                return write!(
                    formatter,
                    "{at}: dropped {count} {updates}: the map `{message}` was full; {remedy}"
                );
            }
            LossKind::Truncated if message.is_empty() => {
                ("truncated", "string", "strings", "the text was too long")
            }
            LossKind::Truncated => ("truncated", "value", "values", message),
            LossKind::Unreadable => ("failed", "read", "reads", "the memory was unreadable"),
            LossKind::MapError => ("failed", "map operation", "map operations", message),
            LossKind::Spawn => ("did not spawn", "process", "processes", "it could not be started"),
            LossKind::Missed => {
                ("missed", "hit", "hits", "the kernel skipped them, as it does while a hook is busy")
            }
            _ => ("lost", "item", "items", message),
        };
        let things = if count == 1 { one } else { many };
        write!(
            formatter,
            "{at}: {verb} {count} {things}: {}",
            if message.is_empty() { cause } else { message }
        )
    }
}
