//! When timers run.

use std::time::{Duration, Instant};

use aeonix_format::Trigger;

/// Runs that are later than this are left out, so that a process that was suspended does not make up for hours.
const MOST_LATE: Duration = Duration::from_secs(1);

/// A program's timers. Each is due at whole periods from the start, however late its earlier runs were.
#[derive(Debug)]
pub struct Schedule {
    started: Instant,
    timers: Vec<Timer>,
}

/// A timer whose time has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Due {
    /// The position of its entry.
    pub entry: usize,
    /// How many of its runs are left out before this one.
    pub skipped: u64,
}

/// Times are in nanoseconds from the start.
#[derive(Debug)]
struct Timer {
    entry: usize,
    period: u128,
    due: u128,
}

impl Schedule {
    /// Starts the clock for those of the entries' triggers that are timers.
    pub fn start<'a>(triggers: impl IntoIterator<Item = &'a Trigger>) -> Schedule {
        let timer = |(entry, trigger): (usize, &Trigger)| match *trigger {
            Trigger::Timer { period, .. } => {
                Some(Timer { entry, period: period.max(1).into(), due: period.into() })
            }
            _ => None,
        };
        Schedule {
            started: Instant::now(),
            timers: triggers.into_iter().enumerate().filter_map(timer).collect(),
        }
    }

    /// Whether there is no timer.
    pub fn is_empty(&self) -> bool {
        self.timers.is_empty()
    }

    /// The timer that is to run now, or else how long it is until one is.
    pub fn take_due(&mut self) -> Result<Due, Duration> {
        self.take_due_at(self.started.elapsed().as_nanos())
    }

    fn take_due_at(&mut self, now: u128) -> Result<Due, Duration> {
        let timer = self.timers.iter_mut().min_by_key(|timer| timer.due).ok_or(Duration::MAX)?;
        let late =
            now.checked_sub(timer.due).ok_or_else(|| Duration::from_nanos((timer.due - now) as u64))?;
        let skipped = if late > MOST_LATE.as_nanos() { late / timer.period } else { 0 };
        timer.due += (skipped + 1) * timer.period;
        Ok(Due { entry: timer.entry, skipped: skipped as u64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: u64 = 1_000_000;

    /// The entries that run at that millisecond, and the milliseconds until the next.
    fn runs(schedule: &mut Schedule, now: u64) -> (Vec<usize>, u128) {
        let mut entries = Vec::new();
        loop {
            match schedule.take_due_at((now * MILLISECOND).into()) {
                Ok(due) => entries.push(due.entry),
                Err(wait) => return (entries, wait.as_millis()),
            }
        }
    }

    #[test]
    fn late_runs_keep_their_order_and_the_beat() {
        let every = |period| Trigger::Timer { period: period * MILLISECOND, config: None };
        let mut schedule = Schedule::start(&[Trigger::Main, every(20), every(10)]);
        assert_eq!(runs(&mut schedule, 4), (vec![], 6));
        assert_eq!(runs(&mut schedule, 13), (vec![2], 7));
        assert_eq!(runs(&mut schedule, 41), (vec![1, 2, 2, 1, 2], 9));
        assert_eq!(runs(&mut schedule, 3_600_002), (vec![2, 1], 8));
        // Of the 300 runs that are due by then, it makes the last.
        assert_eq!(
            schedule.take_due_at((3_603_000 * MILLISECOND).into()),
            Ok(Due { entry: 2, skipped: 299 })
        );
    }
}
