//! The places where a hook would hang the kernel, because running a hook leads there again.

use aeonix_bpf::Kernel;
use aeonix_format::{asks_for_fragile, is_fragile};

/// What a trampoline runs before it has guarded against recursion, or after it has dropped the guard. Kernels refuse
/// only some of these, and each a different few.
const AROUND_TRAMPOLINES: &[&str] = &[
    "__rcu_read_lock",
    "__rcu_read_unlock",
    "rcu_read_unlock_special",
    "rcu_read_unlock_strict",
    "rcu_unlock_needs_exp_handling",
    "migrate_disable",
    "migrate_enable",
    "___migrate_enable",
    "preempt_count_add",
    "preempt_count_sub",
    "debug_lockdep_rcu_enabled",
    "rcu_lockdep_current_cpu_online",
];

/// Leaving a trampoline in an interrupt can raise RCU's soft interrupt, again and again. These have other callers
/// that are worth tracing, and a kprobe guards against itself.
const ONLY_BY_KPROBE: &[&str] = &["raise_softirq_irqoff", "__raise_softirq_irqoff"];

/// The functions and tracepoints that run while a hook holds the ring buffer's lock, or waits in line for it.
const UNDER_RING_LOCK: &[(&str, Side)] = &[
    ("_raw_spin_lock_irqsave", Side::Return),
    ("_raw_spin_trylock", Side::Return),
    ("_raw_spin_unlock_irqrestore", Side::Entry),
    ("do_raw_spin_lock", Side::Return),
    ("do_raw_spin_trylock", Side::Return),
    ("do_raw_spin_unlock", Side::Entry),
    ("queued_spin_lock_slowpath", Side::Return),
    ("native_queued_spin_lock_slowpath", Side::Return),
    ("__pv_queued_spin_lock_slowpath", Side::Return),
    ("kvm_wait", Side::Both),
    ("pv_hash", Side::Both),
    ("contention_begin", Side::Both),
    ("contention_end", Side::Both),
    ("lock_acquired", Side::Both),
    ("lock_release", Side::Both),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Entry,
    Return,
    Both,
}

pub fn refuse_trampoline(function: &str) -> Option<&'static str> {
    AROUND_TRAMPOLINES
        .contains(&function)
        .then_some("every such hook runs this function itself, so the kernel would recurse until it hangs")
}

pub fn refuse_in_wildcard(pattern: &str, function: &str) -> Option<&'static str> {
    (is_fragile(function) && !asks_for_fragile(pattern, function))
        .then_some("a hook there can upset the kernel, so a wildcard leaves it out; name it to trace it")
}

pub fn allow_trampoline(function: &str) -> bool {
    refuse_trampoline(function).is_none() && !needs_kprobe(function)
}

pub fn needs_kprobe(function: &str) -> bool {
    ONLY_BY_KPROBE.contains(&function)
}

/// For a hook that emits, in a program where another does too. From Linux 6.15 the lock notices such a deadlock.
pub fn refuse_emitting(kernel: &Kernel, name: &str, on_return: bool) -> Option<&'static str> {
    let safe = if on_return { Side::Entry } else { Side::Return };
    let is_under_lock = UNDER_RING_LOCK.iter().any(|&(known, side)| known == name && side != safe);
    (is_under_lock && !matches!(kernel.function("resilient_queued_spin_lock_slowpath"), Ok(Some(_)))).then_some(
        "it fires while another hook holds the lock of the output buffer, so printing there would hang this kernel; \
         keep it in `state` and print that from a `#timer`",
    )
}
