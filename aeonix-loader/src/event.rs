//! A program's output as values that own their content.

use std::io;

use aeonix_runtime::{Fields, Line, Loss, Snapshot};

use crate::{LossKind, Sink, Value};

/// One thing that a program has printed or lost.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// A line from `emitln`.
    #[non_exhaustive]
    Line {
        /// The line as the command prints it, without its end. Control characters from traced processes are escaped.
        text: String,
        /// The values in it, as they are. Text that stands in the source is not among them.
        values: Vec<Value>,
    },
    /// A [`Value::Record`] from `emitln`.
    Record(Value),
    /// A state from `emitln`, or an exposed one at the end of the trace. A map's largest values come first.
    #[non_exhaustive]
    State {
        /// Its name.
        name: String,
        /// What it holds.
        value: Value,
    },
    /// What was lost at one place since the last such event.
    #[non_exhaustive]
    Loss {
        /// What sort of loss.
        kind: LossKind,
        /// How many.
        count: u64,
        /// The source file's name.
        file: String,
        /// From 1.
        line: u32,
        /// The whole report, as the command words it.
        message: String,
    },
    /// Something about the run that its user should know, though nothing is lost.
    Notice(String),
}

/// A [`Sink`] that hands each [`Event`] to a function, on the thread that runs the trace.
///
/// Hooks do not wait for the function. What no longer fits the buffer meanwhile is reported as [`Event::Loss`].
#[derive(Debug)]
pub struct Events<F>(F);

impl<F: FnMut(Event)> Events<F> {
    /// To end the trace, the function uses a [`Stopper`](crate::Stopper).
    pub fn new(receive: F) -> Self {
        Events(receive)
    }

    fn send(&mut self, event: Event) -> io::Result<()> {
        (self.0)(event);
        Ok(())
    }
}

impl<F: FnMut(Event)> Sink for Events<F> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        let mut text = Vec::new();
        line.render(&mut text);
        let values = line.values.clone().map(Value::from).collect();
        self.send(Event::Line { text: String::from_utf8_lossy(&text).into(), values })
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.send(Event::Record(fields.clone().into()))
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        self.send(Event::State { name: snapshot.state().name.clone(), value: snapshot.into() })
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        let Loss { kind, count, at, .. } = *loss;
        self.send(Event::Loss { kind, count, file: at.file.into(), line: at.line, message: loss.to_string() })
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.send(Event::Notice(text.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
