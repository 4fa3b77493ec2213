//! The clocks as programs and perf records have them. A time namespace shifts only what its processes see.

use std::sync::atomic::{AtomicU64, Ordering};

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_TAI, clockid_t, timespec};

const SECOND: i64 = 1_000_000_000;

/// What to add to this process's monotonic clock to get the kernel's. A process has one time namespace.
static SHIFT: AtomicU64 = AtomicU64::new(0);

/// `take_reading` has a program read the kernel's monotonic clock.
pub fn calibrate<E>(take_reading: impl FnOnce() -> Result<u64, E>) -> Result<(), E> {
    let (before, reading, after) = (read(CLOCK_MONOTONIC), take_reading()?, read(CLOCK_MONOTONIC));
    let shift = if (before..=after).contains(&reading) { 0 } else { reading.wrapping_sub(after) };
    SHIFT.store(shift, Ordering::Relaxed);
    Ok(())
}

/// The kernel's monotonic clock. In a time namespace it may be a moment less.
pub fn kernel_now() -> u64 {
    read(CLOCK_MONOTONIC).wrapping_add(SHIFT.load(Ordering::Relaxed))
}

/// What to add to International Atomic Time to get UTC: the leap seconds that the kernel has been told of.
pub fn utc_offset() -> i64 {
    // A reading is no good if the thread was held up or the clock was set in the middle of it.
    loop {
        let [before, atomic, after] = [CLOCK_REALTIME, CLOCK_TAI, CLOCK_REALTIME].map(read);
        if (0..SECOND / 4).contains(&(after.wrapping_sub(before) as i64)) {
            return (before.wrapping_sub(atomic) as i64 + SECOND / 2).div_euclid(SECOND) * SECOND;
        }
    }
}

fn read(clock: clockid_t) -> u64 {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to the structure. Every kernel has these clocks.
    unsafe { libc::clock_gettime(clock, &mut time) };
    (time.tv_sec * SECOND + time.tv_nsec) as u64
}
