//! Safe forms of what neither aya nor rustix offers. All of the crate's `unsafe` code is here.
#![allow(unsafe_code)]

pub mod account;
pub mod background;
pub mod bare_loader;
pub mod bpf;
pub mod clock;
pub mod event;
pub mod janitor;
pub mod lease;
pub mod map;
pub mod mapping;
pub mod marker;
pub mod mount;
pub mod priority;
pub mod process;
pub mod program;
pub mod rights;
pub mod rings;
pub mod side_band;
pub mod signals;
pub mod task_events;
pub mod uevents;

use std::io;
use std::time::Duration;

use rustix::event::PollFd;
use rustix::io::Errno;

/// Waits for an event on one of the descriptors, a signal or the timeout, and tells whether there is an event.
pub fn poll(descriptors: &mut [PollFd<'_>], timeout: Option<Duration>) -> io::Result<bool> {
    let timeout = timeout.and_then(|timeout| timeout.try_into().ok());
    match rustix::event::poll(descriptors, timeout.as_ref()) {
        Err(Errno::INTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}
