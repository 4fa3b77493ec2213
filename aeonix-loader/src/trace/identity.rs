//! Who a trace is when it acts outside the kernel: in host calls, and in the processes that it starts.

use std::process::Command;
use std::sync::Arc;
use std::{io, thread};

use aeonix_runtime::Assume;

use crate::error::{Doing, Error, Result};
use crate::sys::account::Account;
use crate::sys::process;

/// Another user, or else the loader's own.
#[derive(Clone, Debug)]
pub(super) struct Identity(Option<Arc<Account>>);

impl Identity {
    pub fn find(user: Option<&str>) -> Result<Identity> {
        let Some(name) = user else { return Ok(Identity(None)) };
        let refuse = |reason| Error::User { name: name.to_owned(), reason };
        let account =
            Account::find(name).doing("read the user database")?.ok_or(refuse("there is no such user"))?;
        // A thread of its own finds out now what would otherwise fail in the middle of the trace.
        let tried = thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, || account.assume()).map(|thread| thread.join())
        });
        match tried.doing("start a thread")? {
            Ok(Ok(())) => Ok(Identity(Some(Arc::new(account)))),
            _ => Err(refuse("changing user needs root, or CAP_SETUID and CAP_SETGID")),
        }
    }

    /// Gives the calling thread this identity for good.
    pub fn assume(&self) -> io::Result<()> {
        self.0.as_deref().map_or(Ok(()), Account::assume)
    }

    /// The same for another thread, unless there is nothing to change.
    pub fn for_threads(&self) -> Option<Assume> {
        self.0.clone().map(|account| Assume(Arc::new(move || account.assume())))
    }

    /// Sets a command up to start as if the loader had changed nothing but the user.
    pub fn prepare(&self, command: &mut Command) {
        process::restore_descriptor_limit(command);
        self.0.iter().for_each(|account| account.apply(command));
    }
}
