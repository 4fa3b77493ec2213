//! A limit on waiting, which another thread can impose at any time.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

/// How long each step of ending a trace may wait for others. It starts unlimited, and clones share it.
#[derive(Clone, Debug, Default)]
pub struct ShutdownDeadline(Arc<Limits>);

#[derive(Debug, Default)]
struct Limits {
    step: Mutex<Option<Allowance>>,
    backlog: OnceLock<Duration>,
}

#[derive(Debug)]
struct Allowance {
    length: Duration,
    since: Instant,
}

impl ShutdownDeadline {
    /// Allows `length` from now on, unless the limit is that tight already.
    pub fn limit(&self, length: Duration) {
        let mut allowance = self.lock();
        if allowance.as_ref().is_none_or(|allowance| length < allowance.length) {
            *allowance = Some(Allowance { length, since: Instant::now() });
        }
    }

    /// Starts the next step, which must not pay for the time that earlier ones took.
    pub fn renew(&self) {
        if let Some(allowance) = &mut *self.lock() {
            allowance.since = Instant::now();
        }
    }

    /// Whether a limit has been set, which means that the trace is to end.
    pub fn is_limited(&self) -> bool {
        self.lock().is_some()
    }

    /// Whether the time is up.
    pub fn is_spent(&self) -> bool {
        self.lock().as_ref().is_some_and(|allowance| allowance.since.elapsed() >= allowance.length)
    }

    /// Allows this long for handling the events that hooks have left in the buffer. Only the first call counts.
    pub fn limit_backlog(&self, length: Duration) {
        self.0.backlog.get_or_init(|| length);
    }

    /// That limit, once it is set.
    pub fn backlog_limit(&self) -> Option<Duration> {
        self.0.backlog.get().copied()
    }

    fn lock(&self) -> MutexGuard<'_, Option<Allowance>> {
        self.0.step.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
