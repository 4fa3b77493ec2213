//! The processes that `spawn` and `shell` start.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use aeonix_format::{Format, Piece};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process};

use super::losses::Cause;
use super::{Callback, Prepare, Settings};
use crate::{Values, escaped};
use aeonix_format::Origin;

const MOST_AT_ONCE: usize = 64;

/// How long a process has to end after SIGTERM, before SIGKILL.
const GRACE: Duration = Duration::from_secs(1);

/// The sorts of [`Cause`] that no errno stands for.
const BUSY: u32 = u32::MAX;
const ENDING: u32 = u32::MAX - 1;
const DECLINED: u32 = u32::MAX - 2;

#[derive(Debug)]
pub(super) struct Children {
    pub settings: Settings,
    running: Vec<Child>,
    /// When all were last found running. A flood of refused records must not cost 64 system calls each.
    found_full: Option<Instant>,
}

impl Children {
    pub fn new(settings: Settings) -> Self {
        Children { settings, running: Vec::new(), found_full: None }
    }

    pub fn spawn(
        &mut self,
        words: &[Piece],
        mut values: Values<'_>,
        instead: Option<&Callback<OsString, ()>>,
    ) -> Result<(), Cause> {
        if self.settings.shutdown_deadline.is_spent() {
            return Err(Cause { sort: ENDING, message: "the trace was ending".into() });
        }
        if self.is_full() {
            return Err(Cause { sort: BUSY, message: format!("{MOST_AT_ONCE} were running already") });
        }
        let mut words = words.iter().map(|word| {
            let mut text = Vec::new();
            match word {
                Piece::Literal(literal) => text.clone_from(literal),
                Piece::Value(format) => {
                    // An argument is data for another program, so it is not escaped.
                    let format = Format { origin: Origin::Source, ..*format };
                    values.next().inspect(|value| value.render(&format, &mut text));
                }
            }
            OsString::from_vec(text)
        });
        if let Some(callback) = instead {
            let declined = |cause| Cause { sort: DECLINED, message: format!("{cause}") };
            return callback.call(&Vec::from_iter(words)).map_err(declined);
        }
        let mut command = Command::new(words.next().unwrap_or_default());
        // It runs in the background, where it must not take the input of the program or the traced command.
        command.args(words).stdin(Stdio::null());
        if let Some(Prepare(prepare)) = &self.settings.prepare {
            prepare(&mut command);
        }
        let child = command.spawn().map_err(|error| {
            let message = format!("{}: {error}", escaped(command.get_program().as_bytes()));
            Cause { sort: error.raw_os_error().unwrap_or(0).unsigned_abs(), message }
        })?;
        self.running.push(child);
        Ok(())
    }

    /// Runs a command line and takes its output, until it closes that or the trace has no more time for it.
    pub fn run_shell(&mut self, line: &OsStr, output: &mut Vec<u8>) -> io::Result<()> {
        const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
        self.reap();
        let deadline = &self.settings.shutdown_deadline;
        let go_on =
            || if deadline.is_spent() { Err(io::Error::other("the trace was ending")) } else { Ok(()) };
        go_on()?;
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(line).stdin(Stdio::null()).stdout(Stdio::piped());
        self.settings.prepare.iter().for_each(|Prepare(prepare)| prepare(&mut command));
        let mut child = command.spawn()?;
        let (mut pipe, mut chunk) = (child.stdout.take().expect("it is piped"), [0; 4096]);
        self.running.push(child);
        loop {
            if poll(&mut [PollFd::new(&pipe, PollFlags::IN)], Some(&PAUSE)).is_ok_and(|ready| ready > 0) {
                match pipe.read(&mut chunk)? {
                    0 => return Ok(()),
                    length => output.extend_from_slice(&chunk[..length]),
                }
            }
            super::outside::cut(output).and_then(|()| go_on())?;
        }
    }

    /// Forgets the children that have ended.
    pub fn reap(&mut self) {
        self.running.retain_mut(is_running);
    }

    /// Returns when no child is left.
    pub fn wait(&mut self) {
        self.settings.shutdown_deadline.renew();
        wait_until(|| {
            self.reap();
            self.running.is_empty() || self.settings.shutdown_deadline.is_spent()
        });
        terminate(&mut self.running);
        self.running.clear();
    }

    fn is_full(&mut self) -> bool {
        if self.running.len() >= MOST_AT_ONCE
            && self.found_full.is_none_or(|then| then.elapsed() > Duration::from_millis(1))
        {
            self.reap();
            self.found_full = (self.running.len() >= MOST_AT_ONCE).then(Instant::now);
        }
        self.running.len() >= MOST_AT_ONCE
    }
}

impl Drop for Children {
    fn drop(&mut self) {
        terminate(&mut self.running);
    }
}

/// Ends and reaps child processes: with SIGTERM, and with SIGKILL those that outlast it by a second.
pub fn terminate(children: &mut [Child]) {
    // A child that has not been reaped still owns its id, so no other process can get these signals.
    for child in children.iter_mut() {
        if is_running(child) {
            _ = kill_process(Pid::from_child(child), Signal::TERM);
        }
    }
    let asked = Instant::now();
    wait_until(|| !children.iter_mut().any(is_running) || asked.elapsed() > GRACE);
    for child in children {
        // One that has changed its user may refuse the signal, and waiting for it could take for ever.
        if child.kill().is_ok() {
            _ = child.wait();
        }
    }
}

fn is_running(child: &mut Child) -> bool {
    matches!(child.try_wait(), Ok(None))
}

fn wait_until(mut done: impl FnMut() -> bool) {
    let mut pause = Duration::from_micros(200);
    while !done() {
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}
