//! A thread that makes host calls, so that one which blocks holds up nothing but its unit.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use aeonix_runtime::{Reply, SystemCall};
use rustix::io::Errno;

use super::identity::Identity;
use crate::error::{Doing, Result};

/// Once this is dropped, the thread ends as soon as its call returns.
#[derive(Debug)]
pub(super) struct Worker {
    calls: Sender<SystemCall>,
    replies: Receiver<Reply>,
}

impl Worker {
    pub fn start(identity: Identity) -> Result<Worker> {
        let (calls, received) = mpsc::channel::<SystemCall>();
        let (answered, replies) = mpsc::channel();
        let serve = move || {
            crate::sys::signals::block_broken_pipe();
            let is_allowed = identity.assume().is_ok();
            received.iter().try_for_each(|call| {
                answered.send(if is_allowed { call.perform() } else { Errno::PERM.into() })
            })
        };
        thread::Builder::new()
            .name("host calls".into())
            .spawn(serve)
            .doing("start a thread for host calls")?;
        Ok(Worker { calls, replies })
    }

    pub fn send(&self, call: SystemCall) {
        self.calls.send(call).expect("the thread lives as long as its channels");
    }

    pub fn receive(&self, timeout: Duration) -> Option<Reply> {
        self.replies.recv_timeout(timeout).ok()
    }
}
