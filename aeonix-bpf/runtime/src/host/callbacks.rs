//! What a program that embeds the loader does in the runtime's place.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use aeonix_format::{HostCall, Interface, Request, SourceFile};

use super::{Result, RuntimeError};
use crate::owned::Value;
use crate::{SourceLine, Values};

/// Why a callback has failed.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A function that several traces may share, and then call in turn.
pub struct Callback<A, R>(Arc<Mutex<Function<A, R>>>);

type Function<A, R> = dyn FnMut(&[A]) -> std::result::Result<R, Failure> + Send;

impl<A, R> Callback<A, R> {
    /// Wraps a function.
    pub fn new(function: impl FnMut(&[A]) -> std::result::Result<R, Failure> + Send + 'static) -> Self {
        Callback(Arc::new(Mutex::new(function)))
    }

    pub(super) fn call(&self, arguments: &[A]) -> std::result::Result<R, Failure> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)(arguments)
    }
}

impl<A, R> Clone for Callback<A, R> {
    fn clone(&self) -> Self {
        Callback(self.0.clone())
    }
}

impl<A, R> fmt::Debug for Callback<A, R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Callback")
    }
}

/// The callbacks of one trace.
#[derive(Clone, Debug, Default)]
pub struct Callbacks {
    /// By name, what answers each `extern unit`.
    pub externs: BTreeMap<String, Callback<Value, Value>>,
    /// What takes the words of each `spawn`, for which no process is then started.
    pub spawn: Option<Callback<OsString, ()>>,
}

impl Callbacks {
    /// Refuses a program that could call an `extern unit` which none of them answers.
    pub fn refuse_unanswered(&self, interface: &Interface, sources: &[SourceFile]) -> Result {
        interface.requests.iter().try_for_each(|request| match request.call {
            HostCall::Extern(position) => self
                .find(&interface.externs[position as usize], SourceLine::new(request.location, sources))
                .map(drop),
            _ => Ok(()),
        })
    }

    /// Replaces the arguments in `buffer` by the answer.
    pub(super) fn answer(
        &self,
        name: &str,
        at: SourceLine<'_>,
        request: &Request,
        buffer: &mut [u8],
    ) -> Result {
        let mismatch = || RuntimeError::Mismatch("a host call's buffer");
        let arguments = Values::read(&request.arguments, buffer).ok_or_else(mismatch)?;
        let answer = (self.find(name, at)?.call(&Vec::from_iter(arguments.map(Value::from))))
            .and_then(|value| Ok(value.encode(&request.answer)?))
            .map_err(|cause| RuntimeError::Extern { at: at.to_string(), name: name.into(), cause })?;
        buffer.get_mut(..answer.len()).ok_or_else(mismatch)?.copy_from_slice(&answer);
        Ok(())
    }

    fn find(&self, name: &str, at: SourceLine<'_>) -> Result<&Callback<Value, Value>> {
        self.externs
            .get(name)
            .ok_or_else(|| RuntimeError::Unanswered { at: at.to_string(), name: name.into() })
    }
}
