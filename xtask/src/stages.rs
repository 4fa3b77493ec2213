//! Runs stages of the tests side by side, and shows their output as if they ran in turn.

use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::mpsc::{self, Sender};
use std::{iter, thread};

use anyhow::{Result, bail};

use crate::tally::Tally;

enum Progress {
    Output(Vec<u8>),
    Ended(Result<bool>),
}

/// Starts them in order, one more at once than there are cores. A VM has two CPUs, but mostly keeps less than one busy.
pub fn run<T: Sync>(
    stages: &[T],
    name: impl Fn(&T) -> String,
    run: impl Fn(&T, &mut dyn Write) -> Result<bool> + Sync,
    tally: &mut Tally,
) {
    let (senders, receivers): (Vec<_>, Vec<_>) = stages.iter().map(|_| mpsc::channel()).unzip();
    let queue = Mutex::new(iter::zip(stages, senders));
    let next = || queue.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, |cores| cores.get() + 1).min(stages.len()) {
            scope.spawn(|| {
                while let Some((stage, sender)) = next() {
                    _ = sender.send(Progress::Ended(run(stage, &mut Relay(&sender))));
                }
            });
        }
        for (stage, receiver) in iter::zip(stages, receivers) {
            tally.stage(&name(stage), |output| {
                for progress in receiver {
                    match progress {
                        Progress::Output(bytes) => output.write_all(&bytes).and_then(|()| output.flush())?,
                        Progress::Ended(result) => return result,
                    }
                }
                bail!("its thread panicked")
            });
        }
    });
}

struct Relay<'a>(&'a Sender<Progress>);

impl Write for Relay<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(Progress::Output(bytes.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
