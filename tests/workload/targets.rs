//! Functions and a USDT for hooks in user code.
#![allow(unsafe_code)]

use std::arch::global_asm;
use std::ffi::c_char;
use std::hint::black_box;
use std::thread;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Gives the sum.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn aeonix_add(a: i64, b: i64, c: i64, d: i64, e: i64, f: i64) -> i64 {
    black_box(a + b + c + d + e + f)
}

/// Sleeps for 20 ms, calls itself unless `depth` is 0, and gives ten times `depth`.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn aeonix_recurse(depth: i64) -> i64 {
    thread::sleep(Duration::from_millis(20));
    if depth > 0 { black_box(aeonix_recurse(depth - 1)) + 10 } else { 0 }
}

/// Spends this much CPU time, nearly all of it in `aeonix_spin`.
pub fn spin(time: Duration) {
    let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let start = used();
    while used() - start < time {
        aeonix_spin(1_000_000);
    }
}

/// Passes the USDT `aeonix:tick`, whose arguments are `number`, its low 32 bits, `"ticked"`, -300 and -7.
pub fn tick(number: i64) {
    aeonix_tick(number, number as i32, c"ticked".as_ptr(), &[0, -300]);
}

// SAFETY: they are defined below, and touch no memory but the stack and the semaphore.
unsafe extern "C" {
    /// Calls `aeonix_middle`, which calls `aeonix_inner`, which makes the system call `getppid`.
    pub safe fn aeonix_outer();
    safe fn aeonix_spin(trips: u64);
    safe fn aeonix_tick(wide: i64, narrow: i32, text: *const c_char, in_memory: &[i16; 2]);
}

// These are in assembly to be sure of their frames, and of the forms of the USDT's arguments.
#[cfg(target_arch = "x86_64")]
global_asm!(include_str!("targets-x86_64.s"), include_str!("marker.s"), options(att_syntax));
#[cfg(target_arch = "aarch64")]
global_asm!(include_str!("targets-aarch64.s"), include_str!("marker.s"));
