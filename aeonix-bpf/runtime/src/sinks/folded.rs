//! Output for flame graph tools: one folded stack and its weight a line.

use std::io::{self, Write};
use std::mem;

use aeonix_format::Interface;

use super::{Folder, Lines, TextSink};
use crate::{Fields, Line, Loss, Sink, Snapshot};

/// Prints stacks to one writer. The rest would spoil them for their readers, so it goes to another, as text.
pub struct FoldedSink<O, R> {
    folder: Folder,
    stacks: Lines<O, io::Sink>,
    rest: TextSink<R, io::Sink>,
    has_rest: bool,
}

impl<O: Write, R: Write> FoldedSink<O, R> {
    pub fn new(output: O, reports: R, command: &'static str, interface: &Interface) -> Self {
        FoldedSink {
            folder: Folder::new(interface, false),
            stacks: Lines::new(output, io::sink(), command),
            rest: TextSink::new(reports, io::sink(), command),
            has_rest: false,
        }
    }

    fn stack(&mut self, stack: &str, weight: u64) -> io::Result<()> {
        write!(self.stacks.pending, "{stack} {weight}")?;
        self.stacks.end_line()
    }

    fn rest(&mut self) -> io::Result<&mut impl Sink> {
        if !mem::replace(&mut self.has_rest, true) {
            self.rest.say(&"note: output that cannot be folded goes to standard error, as text")?;
        }
        Ok(&mut self.rest)
    }
}

impl<O: Write, R: Write> Sink for FoldedSink<O, R> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        match self.folder.line(line) {
            Some(stack) => self.stack(&stack, 1),
            None => self.rest()?.line(line),
        }
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        match self.folder.row(fields) {
            Some(stack) => self.stack(&stack, 1),
            None => self.rest()?.row(fields),
        }
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let Some(stacks) = self.folder.state(snapshot) else { return self.rest()?.state(snapshot) };
        for warning in self.folder.take_warnings() {
            self.rest.say(&format_args!("warning: {warning}"))?;
        }
        stacks.iter().try_for_each(|(stack, &weight)| self.stack(stack, weight))
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.stacks.flush()?;
        self.rest.say(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.stacks.flush()?;
        self.rest.say(&format_args!("note: {text}"))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stacks.flush().and(self.rest.flush())
    }
}
