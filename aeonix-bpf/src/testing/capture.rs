//! Keeps what a program prints and loses while a test runs.

use std::io;

use aeonix_format::{Format, Piece, SourceFile};
use aeonix_runtime::{Fields, Line, Loss, Sink, Snapshot, TextSink, Value, Values};

use super::Finding;
use crate::hir::testing::OPERANDS;

pub struct Capture<'a> {
    files: &'a [SourceFile],
    /// Whole lines.
    output: Vec<u8>,
    pub findings: Vec<Finding>,
    /// Of the `assert` whose fault comes next.
    operands: Option<[String; 2]>,
}

impl<'a> Capture<'a> {
    pub fn new(files: &'a [SourceFile]) -> Self {
        Capture { files, output: Vec::new(), findings: Vec::new(), operands: None }
    }

    /// The output since the last call, without its last line end.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.output.pop_if(|last| *last == b'\n');
        std::mem::take(&mut self.output)
    }

    /// Stands in for starting the command.
    pub fn command(&mut self, name: &str, words: &[Piece], values: Values) {
        let spaced = words.iter().flat_map(|word| [Piece::Literal(b" ".into()), word.clone()]);
        self.output.extend(name.as_bytes());
        Line { pieces: &spaced.collect::<Vec<_>>(), values }.render(&mut self.output);
        self.output.push(b'\n');
    }
}

impl Sink for Capture<'_> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        line.render(&mut self.output);
        self.output.push(b'\n');
        Ok(())
    }

    fn text(
        &mut self,
        text: &Line<'_>,
        channel: aeonix_format::Channel,
        at: aeonix_runtime::SourceLine<'_>,
    ) -> io::Result<()> {
        let (mut printed, mut reported) = (Vec::new(), Vec::new());
        let mut sink = TextSink::new(&mut printed, &mut reported, "report");
        sink.text(text, channel, at).and_then(|()| sink.flush())?;
        self.output.extend([printed, reported].concat());
        Ok(())
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        if fields.names().eq(OPERANDS) {
            self.operands =
                fields.clone().map(|(_, value)| written(&value)).collect::<Vec<_>>().try_into().ok();
            return Ok(());
        }
        Value::Record { name: None, fields: fields.clone() }.render(&Format::default(), &mut self.output);
        self.output.push(b'\n');
        Ok(())
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let mut text = TextSink::new(&mut self.output, io::sink(), "");
        text.state(snapshot).and_then(|()| text.flush())
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        let operands = self.operands.take_if(|_| loss.message.starts_with("assertion"));
        self.findings.push(Finding { operands, ..Finding::at(loss.at, self.files, loss) });
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As a literal that could be pasted into the test.
fn written(value: &Value) -> String {
    let mut text = Vec::new();
    value.render(&Format::default(), &mut text);
    let text = String::from_utf8_lossy(&text);
    match value {
        Value::String(_) if text.contains('"') && !text.contains('\'') => format!("'{text}'"),
        Value::String(_) => format!("\"{}\"", text.replace('"', "\\\"")),
        _ => text.into_owned(),
    }
}
