//! A thread that ends the trace on a signal, at the end of `--duration`, or when its reader has gone.
//!
//! The main thread cannot do that itself, since it may be stuck in a write.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::process::Pid;

use crate::Stopper;
use crate::error::{Doing, Result};
use crate::sys::{self, signals};

/// How often the main thread is broken out of a write, once the trace should end, to see if that has stalled.
const NUDGE_PERIOD: Duration = Duration::from_millis(50);

/// After a signal, how long the backlog of events may take before the rest is skipped.
pub const BACKLOG_TIME: Duration = Duration::from_secs(2);

/// What ended a trace from outside, the most urgent last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Duration,
    Output,
    Signal,
}

impl Cause {
    /// How long anyone else may then hold the end up.
    pub fn shutdown_deadline(self) -> Duration {
        match self {
            Cause::Duration => Duration::from_secs(5),
            Cause::Output | Cause::Signal => Duration::from_secs(1),
        }
    }
}

/// Watches until it is dropped.
pub struct Watch {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    _nudges: signals::Handlers,
}

struct Shared {
    stopper: Stopper,
    state: Mutex<State>,
}

#[derive(Clone, Copy, Default)]
struct State {
    deadline: Option<Instant>,
    ending: Option<(Cause, Instant)>,
    done: bool,
}

impl Watch {
    /// `pipe` is the output, if losing its reader should end the trace even while nothing is written.
    pub fn start(stopper: Stopper, pipe: Option<OwnedFd>) -> Result<Watch> {
        let bell = signals::bell().doing("create an event descriptor")?;
        let (handlers, nudges) = (signals::Handlers::install(), signals::Handlers::install_nudge());
        let shared = Arc::new(Shared { stopper, state: Mutex::default() });
        let (watcher, main) = (Arc::clone(&shared), rustix::thread::gettid());
        let thread = thread::Builder::new().name("watch".into());
        let thread =
            thread.spawn(move || watcher.watch(bell, pipe, main, handlers)).doing("start a thread")?;
        Ok(Watch { shared, thread: Some(thread), _nudges: nudges })
    }

    /// Ends the trace when `duration` has passed from now.
    pub fn end_after(&self, duration: Option<Duration>) {
        self.shared.state().deadline = duration.and_then(|duration| Instant::now().checked_add(duration));
        signals::ring();
    }

    pub fn end(&self, cause: Cause) {
        self.shared.end(cause);
        signals::ring();
    }

    /// Why the trace should end and since when, if it should.
    pub fn ending(&self) -> Option<(Cause, Instant)> {
        self.shared.state().ending
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.shared.state().done = true;
        signals::ring();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

impl Shared {
    fn watch(&self, bell: BorrowedFd<'_>, mut pipe: Option<OwnedFd>, main: Pid, handlers: signals::Handlers) {
        let mut handlers = Some(handlers);
        loop {
            if signals::caught() {
                self.end(Cause::Signal);
            }
            let deadline = self.state().deadline;
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                self.end(Cause::Duration);
            }
            let state = *self.state();
            let timeout = match state {
                State { done: true, .. } => return,
                State { ending: Some((cause, since)), .. } => {
                    // A later signal kills. One that comes sooner may be an echo: `timeout` sends two.
                    handlers
                        .take_if(|_| cause == Cause::Signal && since.elapsed() > cause.shutdown_deadline());
                    signals::nudge(main);
                    Some(NUDGE_PERIOD)
                }
                _ => state.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())),
            };

            let mut watched = vec![PollFd::from_borrowed_fd(bell, PollFlags::IN)];
            watched.extend(pipe.as_ref().map(|pipe| PollFd::new(pipe, PollFlags::empty())));
            if sys::poll(&mut watched, timeout).is_err() {
                thread::sleep(NUDGE_PERIOD);
            }
            if watched.get(1).is_some_and(|pipe| !pipe.revents().is_empty()) {
                pipe = None;
                self.end(Cause::Output);
            }
            _ = rustix::io::read(bell, &mut [0; 8]);
        }
    }

    fn end(&self, cause: Cause) {
        let mut state = self.state();
        if state.ending.is_none_or(|(earlier, _)| earlier < cause) {
            state.ending = Some((cause, Instant::now()));
            if cause != Cause::Duration {
                self.stopper.limit_backlog(BACKLOG_TIME);
            }
            self.stopper.stop_within(cause.shutdown_deadline());
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
