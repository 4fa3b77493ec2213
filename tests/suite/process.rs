//! Processes that a test starts, watches and ends, with a time limit on every wait.

use std::fmt;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
pub use rustix::process::Signal;
use rustix::process::{Pid, PidfdFlags, kill_process, kill_process_group, pidfd_open};

/// It only has to tell a hang from an emulator on a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(180);

/// What the loader says once its hooks are live.
pub const READY: &str = "aeonix-load: ready";

/// What it says if attaching is slow, as it can be on a busy machine.
const PROGRESS: [&str; 2] = ["aeonix-load: attaching: ", "aeonix-load: detaching "];

/// Runs a command to its end.
#[track_caller]
pub fn run(command: Command) -> Outcome {
    Process::start(command).finish()
}

/// A running command whose output is collected. Dropping it kills the command and all that it started.
pub struct Process {
    child: Child,
    description: String,
    stdout: Arc<Stream>,
    stderr: Arc<Stream>,
    /// How much of standard output [`Process::next_line`] has handed out.
    consumed: usize,
    /// Once it is reaped, its id may be anyone's.
    reaped: bool,
}

impl Process {
    #[track_caller]
    pub fn start(command: Command) -> Process {
        let (mut process, stdout) = Process::start_unread(command);
        process.stdout = Stream::collect(stdout);
        process
    }

    /// Leaves standard output to the caller, who may stall or close it.
    #[track_caller]
    pub fn start_unread(mut command: Command) -> (Process, ChildStdout) {
        let description = format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot start {description}: {error}"));
        let (pipe, stderr) = (child.stdout.take().unwrap(), Stream::collect(child.stderr.take().unwrap()));
        let stdout = Stream::collect(std::io::empty());
        (Process { child, description, stdout, stderr, consumed: 0, reaped: false }, pipe)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        self.wait_stderr(READY);
    }

    #[track_caller]
    pub fn wait_stderr(&mut self, text: &str) {
        if self.stderr.find(0, text).is_none() {
            self.fail(&format!("{text:?} did not come on standard error"));
        }
    }

    /// Waits for `text` on standard error, and gives the rest of its line.
    #[track_caller]
    pub fn stderr_after(&mut self, text: &str) -> String {
        let start = self.stderr.find(0, text).map(|before| before.len() + text.len());
        match start.and_then(|start| self.stderr.find(start, "\n")) {
            Some(rest) => String::from_utf8_lossy(&rest).into_owned(),
            None => self.fail(&format!("no line with {text:?} came on standard error")),
        }
    }

    #[track_caller]
    pub fn wait_stdout(&mut self, text: &str) {
        if self.stdout.find(0, text).is_none() {
            self.fail(&format!("{text:?} did not come on standard output"));
        }
    }

    /// Waits for the next line of standard output. The [`Outcome`] has it all the same.
    #[track_caller]
    pub fn next_line(&mut self) -> String {
        let Some(line) = self.stdout.find(self.consumed, "\n") else { self.fail("no further line came") };
        self.consumed += line.len() + 1;
        String::from_utf8_lossy(&line).into_owned()
    }

    #[track_caller]
    pub fn send_line(&mut self, text: &str) {
        if self.child.stdin.as_mut().unwrap().write_all(format!("{text}\n").as_bytes()).is_err() {
            self.fail("its standard input is closed");
        }
    }

    /// Signals the process alone, not those that it started.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the process to end, and leaves alone what it started.
    #[track_caller]
    pub fn wait_exit(&mut self) {
        let handle = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty()).unwrap();
        let limit = Timespec::try_from(TIMEOUT).unwrap();
        let wait = || poll(&mut [PollFd::new(&handle, PollFlags::IN)], Some(&limit));
        if rustix::io::retry_on_intr(wait).unwrap() == 0 {
            self.fail("it did not end");
        }
    }

    /// Closes its standard input, waits for it to end, and kills what it left behind.
    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        self.child.stdin = None;
        self.wait_exit();
        self.outcome()
    }

    #[track_caller]
    fn fail(&mut self, complaint: &str) -> ! {
        let outcome = self.outcome();
        panic!("{complaint} (waits end after {TIMEOUT:?})\n{outcome}")
    }

    fn outcome(&mut self) -> Outcome {
        let status = self.end();
        let (stdout, stderr) = (self.stdout.whole(), self.stderr.whole());
        Outcome { description: self.description.clone(), status, stdout, stderr }
    }

    fn end(&mut self) -> ExitStatus {
        if !std::mem::replace(&mut self.reaped, true) {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}

/// What has come through a pipe so far.
#[derive(Default)]
struct Stream {
    content: Mutex<Content>,
    changed: Condvar,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    closed: bool,
}

impl Stream {
    fn collect(mut pipe: impl Read + Send + 'static) -> Arc<Stream> {
        let stream = Arc::new(Stream::default());
        let shared = Arc::clone(&stream);
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                shared.content.lock().unwrap().bytes.extend_from_slice(&buffer[..length]);
                shared.changed.notify_all();
            }
            shared.content.lock().unwrap().closed = true;
            shared.changed.notify_all();
        });
        stream
    }

    /// Waits for `text` to come at or after `start`, and gives the bytes between the two.
    fn find(&self, start: usize, text: &str) -> Option<Vec<u8>> {
        let (mut unsearched, mut found) = (start, None);
        let keep_waiting = |content: &mut Content| {
            let position =
                content.bytes[unsearched..].windows(text.len()).position(|at| at == text.as_bytes());
            found = position.map(|offset| content.bytes[start..unsearched + offset].to_vec());
            unsearched = content.bytes.len().saturating_sub(text.len()).max(start);
            found.is_none() && !content.closed
        };
        drop(self.changed.wait_timeout_while(self.content.lock().unwrap(), TIMEOUT, keep_waiting));
        found
    }

    fn whole(&self) -> String {
        let content = self.content.lock().unwrap();
        let (content, _) =
            self.changed.wait_timeout_while(content, TIMEOUT, |content| !content.closed).unwrap();
        String::from_utf8_lossy(&content.bytes).into_owned()
    }
}

/// How a command ended. Each assertion shows all of it on failure.
pub struct Outcome {
    pub description: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn assert_status(&self, expected: i32) -> &Outcome {
        assert!(self.status.code() == Some(expected), "expected status {expected}\n{self}");
        self
    }

    /// Standard output must be exactly these lines.
    #[track_caller]
    pub fn assert_stdout(&self, expected: &[impl AsRef<str>]) -> &Outcome {
        let mut actual = self.stdout.split_inclusive('\n');
        let expected = expected.iter().map(|line| Some(format!("{}\n", line.as_ref()))).chain([None]);
        for (number, wanted) in (1..).zip(expected) {
            let got = actual.next();
            let show = |line: Option<&str>| line.map_or("the end".to_owned(), |line| format!("{line:?}"));
            assert!(
                got == wanted.as_deref(),
                "line {number} of standard output: expected {}, got {}\n{self}",
                show(wanted.as_deref()),
                show(got)
            );
        }
        self
    }

    #[track_caller]
    pub fn assert_stdout_has(&self, text: &str) -> &Outcome {
        assert!(self.stdout.contains(text), "expected {text:?} on standard output\n{self}");
        self
    }

    #[track_caller]
    pub fn assert_stderr_has(&self, text: &str) -> &Outcome {
        assert!(self.stderr.contains(text), "expected {text:?} on standard error\n{self}");
        self
    }

    /// Standard error must hold nothing but progress and the `ready` line: no loss, no fault, no error.
    /// A timer may have been late, which says only how slow the machine is. Nor can a test choose whether an
    /// interrupt passes its hook.
    #[track_caller]
    pub fn assert_no_complaint(&self) -> &Outcome {
        let is_late_timer = |line: &str| line.ends_with(": the timer was more than a second late");
        let is_of_interrupts = |line: &str| line.contains(": hits in interrupts belong to no process");
        assert!(
            self.stderr.lines().all(|line| line == READY
                || PROGRESS.iter().any(|start| line.starts_with(start))
                || is_late_timer(line)
                || is_of_interrupts(line)),
            "expected nothing on standard error\n{self}"
        );
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_LINES: usize = 40;
        writeln!(formatter, "{}: {}", self.description, self.status)?;
        for (name, text) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            let count = text.lines().count();
            for (index, line) in text.lines().enumerate() {
                if index < SHOWN_LINES / 2 || index + SHOWN_LINES / 2 >= count {
                    writeln!(formatter, "  {name} {:>3} | {line:.300}", index + 1)?;
                }
            }
        }
        Ok(())
    }
}
