//! Standard output or standard error, written so that no reader can keep the command from ending.

use std::cell::RefCell;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use aeonix_runtime::Style;
use rustix::event::{PollFd, PollFlags};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::watch::{BACKLOG_TIME, Cause, Watch};
use crate::sys;

/// The most that a pipe takes in one piece, which no other writer can split.
const ATOMIC_WRITE: usize = 4096;

/// A writer that never fails. It keeps its first error, and counts the lines that it gave up on.
pub struct Stream<'a> {
    descriptor: BorrowedFd<'a>,
    is_pipe: bool,
    watch: &'a Watch,
    /// Whether the trace is pointless without it.
    essential: bool,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    error: Option<Errno>,
    unwritten_lines: u64,
    /// Of the time since the trace should end: how much went by since the reader last took anything.
    stalled: Duration,
    /// Of the same time: how much the backlog has spent waiting.
    waited: Duration,
    past_backlog: bool,
    mid_line: bool,
}

impl State {
    fn has_given_up(&self, cause: Cause) -> bool {
        self.stalled > cause.shutdown_deadline()
            || cause == Cause::Signal && !self.past_backlog && self.waited > BACKLOG_TIME
    }
}

pub fn is_pipe(descriptor: BorrowedFd<'_>) -> bool {
    rustix::fs::fstat(descriptor).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Fifo)
}

impl<'a> Stream<'a> {
    pub fn new(descriptor: BorrowedFd<'a>, watch: &'a Watch, essential: bool) -> Self {
        Stream { descriptor, is_pipe: is_pipe(descriptor), watch, essential, state: RefCell::default() }
    }

    pub fn style(&self) -> Style {
        Style::of(&self.descriptor)
    }

    /// What follows is the trace's result, which a slow reader gets whole.
    pub fn end_backlog(&self) {
        let mut state = self.state.borrow_mut();
        state.past_backlog = true;
        // `emit` may leave a line open on purpose.
        let was_cut = state.mid_line && state.unwritten_lines > 0;
        drop(state);
        if was_cut {
            self.send_uncounted(b"\n");
        }
    }

    /// Writes what is not the program's output, and so no loss if it stays unwritten.
    pub fn send_uncounted(&self, bytes: &[u8]) {
        let counted = self.unwritten_lines();
        self.send(bytes);
        self.state.borrow_mut().unwritten_lines = counted;
    }

    pub fn error(&self) -> Option<Errno> {
        self.state.borrow().error
    }

    pub fn unwritten_lines(&self) -> u64 {
        self.state.borrow().unwritten_lines
    }

    fn send(&self, mut bytes: &[u8]) {
        let mut state = self.state.borrow_mut();
        while !bytes.is_empty() && state.error.is_none() {
            if self.watch.ending().is_some_and(|(cause, _)| state.has_given_up(cause)) {
                state.unwritten_lines += bytes.iter().filter(|&&byte| byte == b'\n').count() as u64;
                return;
            }
            let began = Instant::now();
            let written = self.write_some(bytes);
            let waited = self.watch.ending().map_or(Duration::ZERO, |(_, since)| began.max(since).elapsed());
            state.waited += waited;
            match written {
                Ok(0) | Err(Errno::INTR) => state.stalled += waited,
                Ok(count) => {
                    state.stalled = Duration::ZERO;
                    state.mid_line = bytes[count - 1] != b'\n';
                    bytes = &bytes[count..];
                }
                Err(error) => {
                    state.error = Some(error);
                    if self.essential {
                        self.watch.end(Cause::Output);
                    }
                }
            }
        }
    }

    /// A pipe gets whole lines, so that the traced command's own output cannot land in the middle of one.
    fn write_some(&self, mut bytes: &[u8]) -> Result<usize, Errno> {
        if self.is_pipe
            && let Some(end) =
                bytes.get(..ATOMIC_WRITE).and_then(|piece| piece.iter().rposition(|&byte| byte == b'\n'))
        {
            bytes = &bytes[..=end];
        }
        match rustix::io::write(self.descriptor, bytes) {
            // Whoever shares the descriptor has made it non-blocking.
            Err(Errno::AGAIN) => {
                _ = sys::poll(&mut [PollFd::from_borrowed_fd(self.descriptor, PollFlags::OUT)], None);
                Ok(0)
            }
            written => written,
        }
    }
}

impl Write for &Stream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
