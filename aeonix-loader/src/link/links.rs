//! What keeps a program attached.

use std::fmt::Debug;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, PoisonError};
use std::{mem, thread};

use crate::sys::{background, program};

/// Closing a link waits for several grace periods. Threads share those that the kernel holds no lock over.
const MOST_CLOSERS: usize = 32;

pub const TOO_MANY_CALLS: &str =
    "the kernel skipped them, as it does while a kprobe is busy or follows too many unfinished calls";

/// It is only a descriptor, so the kernel also detaches when the process is killed.
#[derive(Debug)]
pub enum Link {
    /// One of aya's links, or a bare descriptor.
    Plain {
        _owner: Box<dyn Debug + Send>,
    },
    Counting(Box<dyn Counter>),
    /// To perf's event for a tracepoint. Closing it takes a tenth of a second.
    Tracepoint(OwnedFd),
}

/// A link that misses hits which its program's own count leaves out.
pub trait Counter: Debug + Send {
    /// Since the last call.
    fn take_missed(&mut self) -> Vec<Missed>;
}

#[derive(Debug)]
pub struct Missed {
    /// The position of the entry.
    pub entry: usize,
    pub count: u64,
    pub cause: &'static str,
}

impl Link {
    pub fn new(owner: impl Debug + Send + 'static) -> Link {
        Link::Plain { _owner: Box::new(owner) }
    }

    pub(super) fn counting(counter: impl Counter + 'static) -> Link {
        Link::Counting(Box::new(counter))
    }

    pub(super) fn to_kprobes(descriptor: OwnedFd, entry: usize) -> Link {
        Link::counting(Kprobes { descriptor, entry, told: 0 })
    }

    pub fn take_missed(&mut self) -> Vec<Missed> {
        if let Link::Counting(counter) = self { counter.take_missed() } else { Vec::new() }
    }
}

#[derive(Debug)]
struct Kprobes {
    descriptor: OwnedFd,
    entry: usize,
    told: u64,
}

impl Counter for Kprobes {
    fn take_missed(&mut self) -> Vec<Missed> {
        let total = program::missed_by_kprobes(self.descriptor.as_fd()).unwrap_or(self.told);
        let count = total.saturating_sub(mem::replace(&mut self.told, total));
        vec![Missed { entry: self.entry, count, cause: TOO_MANY_CALLS }]
    }
}

/// Leaves the slowest links for the kernel to close, if they are few, and gives the others.
pub fn close_in_background(links: Vec<Link>) -> Vec<Link> {
    if links.len() > MOST_CLOSERS {
        return links;
    }
    let (mut slow, mut others) = (Vec::new(), Vec::new());
    for link in links {
        match link {
            Link::Tracepoint(descriptor) => slow.push(descriptor),
            other => others.push(other),
        }
    }
    background::close(slow);
    others
}

pub fn close_in_parallel(links: Vec<Link>) {
    let helpers = links.len().saturating_sub(1).min(MOST_CLOSERS);
    let links = Mutex::new(links);
    let next = || links.lock().unwrap_or_else(PoisonError::into_inner).pop();
    let close = || std::iter::from_fn(next).for_each(drop);
    thread::scope(|scope| {
        // This thread closes what a helper that fails to start would have.
        (0..helpers)
            .for_each(|_| drop(thread::Builder::new().name("detach".into()).spawn_scoped(scope, close)));
        close();
    });
}
