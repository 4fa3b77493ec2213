//! Ends a trace from outside its thread.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aeonix_runtime::ShutdownDeadline;
use rustix::event::{EventfdFlags, eventfd};

use crate::error::{Doing, Result};
use crate::kernel::Control;
use crate::link::{Link, Missed, close_in_background, close_in_parallel};

/// A handle that ends a [`Trace`](crate::Trace) from any thread, though not from a signal handler.
#[derive(Clone, Debug)]
pub struct Stopper(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// They are kept here so that hooks end on time even while the sink blocks the trace.
    links: Mutex<Links>,
    /// The control words, which hooks look at before they do anything. `None` if there is no hook.
    gate: Option<Control>,
    /// Readable once stopped.
    bell: OwnedFd,
    shutdown_deadline: ShutdownDeadline,
}

#[derive(Debug, Default)]
struct Links {
    is_stopped: bool,
    may_linger: bool,
    open: Vec<Link>,
    /// What the closed ones missed last.
    missed: Vec<Missed>,
    closing: Option<JoinHandle<()>>,
}

impl Stopper {
    pub(super) fn new(gate: Option<Control>, shutdown_deadline: ShutdownDeadline) -> Result<Stopper> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC).doing("create an event descriptor")?;
        Ok(Stopper(Arc::new(Shared { links: Mutex::default(), gate, bell, shutdown_deadline })))
    }

    /// Ends the hooks at once. The trace then drains their output and ends as usual.
    pub fn stop(&self) {
        // The lock is held throughout, so that whoever finds the trace stopped also finds its hooks ended.
        let mut links = self.links();
        if std::mem::replace(&mut links.is_stopped, true) {
            return;
        }
        let is_held = self.0.gate.as_ref().is_some_and(|gate| gate.hold_hooks(true).is_ok());
        let mut open = std::mem::take(&mut links.open);
        links.missed.extend(open.iter_mut().flat_map(Link::take_missed));
        if is_held {
            // Hundreds of links take seconds to close, for which the output need not wait. A thread that fails
            // to start drops them here.
            let may_linger = links.may_linger;
            let close = move || close_in_parallel(if may_linger { close_in_background(open) } else { open });
            links.closing = thread::Builder::new().name("detach".into()).spawn(close).ok();
        } else {
            open.into_iter().rev().for_each(drop);
        }
        _ = rustix::io::write(&self.0.bell, &1_u64.to_ne_bytes());
    }

    /// Like [`stop`](Self::stop), and limits each of the waits that remain: for the processes that drained
    /// records spawn, for host calls in `#final`, and for spawned processes to end.
    pub fn stop_within(&self, shutdown_deadline: Duration) {
        self.0.shutdown_deadline.limit(shutdown_deadline);
        self.stop();
    }

    /// Lets the kernel finish detaching after the trace is dropped. The hooks do nothing by then.
    pub(crate) fn allow_lingering(&self) {
        self.links().may_linger = true;
    }

    /// Stops, and returns once nothing is attached any more, unless it may linger.
    pub(super) fn close(&self) {
        self.stop();
        let closing = self.links().closing.take();
        closing.into_iter().for_each(|thread| drop(thread.join()));
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.links().is_stopped
    }

    /// Keeps the hooks from running while they are attached one by one, so that they all start together.
    pub(super) fn while_held(&self, attach: impl FnOnce() -> Result) -> Result {
        let Some(gate) = &self.0.gate else { return attach() };
        gate.hold_hooks(true)?;
        attach()?;
        let links = self.links();
        gate.hold_hooks(links.is_stopped)
    }

    /// Keeps a link until the trace is stopped.
    pub(super) fn keep(&self, link: Link) {
        let mut links = self.links();
        if !links.is_stopped {
            links.open.push(link);
        }
    }

    /// The hits that links have missed since the last call.
    pub(super) fn take_missed(&self) -> Vec<Missed> {
        let Links { open, missed, .. } = &mut *self.links();
        missed.drain(..).chain(open.iter_mut().flat_map(Link::take_missed)).collect()
    }

    pub(super) fn bell(&self) -> BorrowedFd<'_> {
        self.0.bell.as_fd()
    }

    pub(super) fn shutdown_deadline(&self) -> &ShutdownDeadline {
        &self.0.shutdown_deadline
    }

    fn links(&self) -> MutexGuard<'_, Links> {
        self.0.links.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
