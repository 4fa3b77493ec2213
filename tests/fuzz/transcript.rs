//! All that a user sees of a trace, in a form that does not depend on when the loader looked for losses.

use std::collections::BTreeMap;
use std::io;

use aeonix_format::LossKind;
use aeonix_runtime::{Fields, Line, Loss, Sink, Snapshot, TextSink};
use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub struct Transcript {
    pub output: Vec<u8>,
    pub losses: Vec<Lost>,
    pub status: u8,
}

/// The losses of one kind on one line.
#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub struct Lost {
    pub line: u32,
    pub kind: LossKind,
    pub count: u64,
    /// Kept for a lone loss only: of several, which ones get a message depends on timing.
    pub message: String,
}

impl Transcript {
    /// Records a trace, which gives its exit status.
    pub fn of<E>(trace: impl FnOnce(&mut dyn Sink) -> Result<u8, E>) -> Result<Transcript, E> {
        let mut output = Vec::new();
        let mut recorder =
            Recorder { text: TextSink::new(&mut output, io::sink(), ""), losses: BTreeMap::new() };
        let status = trace(&mut recorder)?;
        let losses = recorder.losses.into_values().collect();
        Ok(Transcript { output, losses, status })
    }

    pub fn has_lost(&self, kind: LossKind) -> bool {
        self.losses.iter().any(|lost| lost.kind == kind)
    }

    /// The first way in which the kernel's transcript differs from this one.
    pub fn difference(&self, kernel: &Transcript) -> Option<String> {
        if self.output != kernel.output {
            let [ours, theirs] =
                [self, kernel].map(|each| each.output.split(|&byte| byte == b'\n').collect::<Vec<_>>());
            let same = ours.iter().zip(&theirs).take_while(|(one, other)| one == other).count();
            let [ours, theirs] =
                [ours, theirs].map(|lines| lines.get(same).map(|line| String::from_utf8_lossy(line)));
            return Some(format!("line {} of the output is {theirs:?}, not {ours:?}", same + 1));
        }
        (self != kernel).then(|| {
            let end = |each: &Transcript| format!("status {} and losses {:?}", each.status, each.losses);
            format!("it ends with {}, not {}", end(kernel), end(self))
        })
    }
}

struct Recorder<'a> {
    text: TextSink<&'a mut Vec<u8>, io::Sink>,
    losses: BTreeMap<(u32, LossKind), Lost>,
}

impl Sink for Recorder<'_> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        self.text.line(line)
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.text.row(fields)
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        self.text.state(snapshot)
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        // That depends on the machine's speed, not on the program.
        if loss.message == "the timer was more than a second late" {
            return Ok(());
        }
        let (line, kind) = (loss.at.line, loss.kind);
        let lost =
            self.losses.entry((line, kind)).or_insert(Lost { line, kind, count: 0, message: String::new() });
        lost.count += loss.count;
        lost.message = if lost.count == 1 { loss.message.into() } else { String::new() };
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.text.flush()
    }
}
