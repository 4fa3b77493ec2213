//! A thread that takes the kernel's records as they come, so that slow output loses none of them.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use super::lock;
use crate::sys;

/// The least time between two looks, so that a burst of records is read in batches.
const PAUSE: Duration = Duration::from_millis(1);
/// The time between two looks at a ring whose own thread has ended, which can no longer be waited on.
const BLIND_PAUSE: Duration = Duration::from_millis(10);

pub trait Followed: Send + 'static {
    /// Takes in what has happened, and gives the longest time until it must be called again.
    fn follow(&mut self) -> Option<Duration>;

    /// What becomes readable when something has happened.
    fn descriptors(&self) -> Vec<Arc<OwnedFd>>;
}

/// The thread ends when this is dropped.
#[derive(Debug)]
pub struct Follower {
    thread: Option<JoinHandle<()>>,
    bell: Arc<OwnedFd>,
}

impl Follower {
    pub fn start(name: &str, followed: Arc<Mutex<impl Followed>>) -> io::Result<Follower> {
        let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let heard = bell.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || follow(&followed, &heard))?;
        Ok(Follower { thread: Some(thread), bell })
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        if rustix::io::write(&self.bell, &1u64.to_ne_bytes()).is_ok() {
            _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

fn follow(followed: &Mutex<impl Followed>, bell: &OwnedFd) {
    let mut hung_up: Vec<Arc<OwnedFd>> = Vec::new();
    loop {
        let (timeout, mut descriptors) = {
            let mut followed = lock(followed);
            (followed.follow(), followed.descriptors())
        };
        thread::sleep(PAUSE);
        descriptors.retain(|each| !hung_up.iter().any(|other| other.as_raw_fd() == each.as_raw_fd()));
        let timeout = timeout.into_iter().chain((!hung_up.is_empty()).then_some(BLIND_PAUSE)).min();
        let all = descriptors.iter().map(|each| &**each).chain([bell]);
        let mut waiting: Vec<_> = all.map(|each| PollFd::new(each, PollFlags::IN)).collect();
        // If waiting fails, the pause still paces the loop.
        _ = sys::poll(&mut waiting, timeout);
        if waiting.pop().is_some_and(|bell| !bell.revents().is_empty()) {
            return;
        }
        let ended =
            descriptors.iter().zip(waiting).filter(|(_, each)| each.revents().contains(PollFlags::HUP));
        hung_up.extend(ended.map(|(descriptor, _)| descriptor.clone()));
    }
}
