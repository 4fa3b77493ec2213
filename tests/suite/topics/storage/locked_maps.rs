//! What a hook gets when it finds a map locked on its CPU.

#![allow(unsafe_code, reason = "no crate that the tests use makes the `bpf` system call")]

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use rustix::process::{PidfdFlags, getpid, pidfd_open};
use rustix::thread::{CpuSet, sched_setaffinity};
use serde_json::Value;

use crate::context::Vm;
use crate::process::{Outcome, Process, run};

tests! {
    VmOnly: a_locked_hash_map_is_not_called_full, locked_task_storage_is_right_or_reported;
}

/// The losses of a kind whose message has this text.
fn lost(outcome: &Outcome, kind: &str, text: &str) -> u64 {
    let lines = outcome.stdout.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let is_meant =
        |line: &Value| line["kind"] == kind && line["message"].as_str().unwrap_or("").contains(text);
    lines.filter(is_meant).map(|loss| loss["count"].as_u64().unwrap()).sum()
}

fn exposed(outcome: &Outcome, name: &str) -> u64 {
    let mut lines = outcome.stdout.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.find(|line| line["name"] == name).unwrap()["value"].as_u64().unwrap()
}

/// The second hook runs inside the first one's insertion, which holds the lock of that key.
fn a_locked_hash_map_is_not_called_full(vm: &Vm) {
    let source = "
        expose state shared: map<int, int>
        state is_inserting = false
        #attach uprobe:workload:aeonix_add
        unit outer() { is_inserting = true; shared[1] = 1; is_inserting = false }
        #attach kprobe:alloc_htab_elem
        unit inner() { guard is_inserting { shared[1] = 2; shared.remove(1) } }";
    let outcome = run(vm.loader(&["-e", source, "--format", "json", "-c", "workload add=1"]));
    assert_eq!(lost(outcome.assert_status(0), "map_error", "`shared` was busy"), 2, "{outcome}");
}

/// Before Linux 7, an update from user space locks all task storage on its CPU, and can be preempted meanwhile.
fn locked_task_storage_is_right_or_reported(vm: &Vm) {
    const ROUNDS: u64 = 200;
    let source = "
        #per_thread state own: map<int, int>
        #per_thread state note: map<int, int>
        expose state found = 0
        expose state taken = 0
        #attach sys_enter_getsid
        unit first() { own[task.tid] = 1; note[task.tid] = 1 }
        #attach sys_enter_getppid
        unit again() {
            found += own[task.tid]
            note[task.tid] = 1
            taken += note.take(task.tid).or(0)
        }";
    let command =
        format!("workload cpu=0 getsid=1 print=begun wait{}", " sleep=1 getppid=1".repeat(ROUNDS as usize));
    let mut loader = Process::start(vm.loader(&["-e", source, "--format", "json", "-c", &command]));
    loader.wait_stdout("begun");
    let (map, is_over) = (task_storage_of(loader.id()), AtomicBool::new(false));
    let outcome = thread::scope(|scope| {
        scope.spawn(|| keep_locking(&map, &is_over));
        loader.send_line("");
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| loader.finish()));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap()
    });
    outcome.assert_status(0);
    let [own, note] = ["`own`", "`note`"].map(|map| lost(&outcome, "map_error", map));
    let runs = exposed(&outcome, "found") + own;
    assert_eq!(exposed(&outcome, "taken") + note / 2, runs, "{outcome}");
    // Linux 7 skips the hook itself meanwhile.
    assert!(runs <= ROUNDS && runs + lost(&outcome, "missed", "") >= ROUNDS, "{outcome}");
    let lookups_can_fail = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.");
    assert_eq!(own + note > 0, lookups_can_fail, "{outcome}");
}

/// Makes the `bpf` system call with attributes that are whole words.
///
/// # Safety
///
/// Each address among them must be valid for the command.
unsafe fn bpf(command: i32, attributes: [u64; 4]) -> i64 {
    // SAFETY: the attributes have the size given, and the caller answers for the addresses.
    unsafe { libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of_val(&attributes)) }
}

fn task_storage_of(process: u32) -> OwnedFd {
    const MAP_GET_FD_BY_ID: i32 = 14;
    let descriptors = fs::read_dir(format!("/proc/{process}/fdinfo")).unwrap();
    let mut intrinsics = descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let map = intrinsics.find(|intrinsics| intrinsics.contains("map_type:\t29\n")).unwrap();
    let id = map.lines().find_map(|line| line.strip_prefix("map_id:\t")?.parse().ok()).unwrap();
    // SAFETY: no address is passed.
    let descriptor = unsafe { bpf(MAP_GET_FD_BY_ID, [id, 0, 0, 0]) };
    assert!(descriptor >= 0);
    // SAFETY: it is new, and nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(descriptor as i32) }
}

fn keep_locking(map: &OwnedFd, is_over: &AtomicBool) {
    const MAP_UPDATE_ELEM: i32 = 2;
    let mut first = CpuSet::new();
    first.set(0);
    sched_setaffinity(None, &first).unwrap();
    let process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
    let (key, value) = (process.as_raw_fd(), [0_u64; 2]);
    while !is_over.load(Ordering::Relaxed) {
        // SAFETY: the key is a descriptor, and neither map has a larger value.
        unsafe {
            bpf(MAP_UPDATE_ELEM, [map.as_raw_fd() as u64, &raw const key as u64, &raw const value as u64, 0])
        };
    }
}
