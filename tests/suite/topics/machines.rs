//! Machines that are not as they seem: their clocks, their version and their lockdown.

use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use serde_json::json;

use super::stacks::{COUNT_STACKS, RENAMED, counted, write_renamed};
use crate::architecture::GETPPID_FUNCTION;
use crate::context::Vm;
use crate::process::{Process, Signal, run};
use crate::worker;

tests! {
    VmOnly: the_wall_clock_follows_when_it_is_set, a_time_namespace_changes_nothing, the_version_number_decides_nothing;
    Last: lockdown_is_named;
}

fn seconds_now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// Sets the kernel's difference between atomic time and UTC, as a time daemon does.
#[expect(unsafe_code)]
fn set_leap_seconds(seconds: i64) {
    // SAFETY: the structure holds only integers, and outlives the call.
    let state = unsafe {
        libc::adjtimex(&mut libc::timex { modes: libc::ADJ_TAI, constant: seconds, ..std::mem::zeroed() })
    };
    assert!(state >= 0);
}

fn the_wall_clock_follows_when_it_is_set(vm: &Vm) {
    let mut loader = Process::start(vm.loader(&["-a", "sys_enter_getsid", "-e", "emitln time.wall / 1s"]));
    loader.wait_ready();
    let error = |loader: &mut Process| {
        let before = seconds_now();
        run(vm.command("workload", &["getsid=1"])).assert_status(0);
        let after = seconds_now();
        loader.signal(Signal::CONT);
        let wall: i64 = loader.next_line().parse().unwrap();
        wall - wall.clamp(before, after)
    };
    // The loader is stopped, so the hook alone must get it right.
    let stepped = [3600, -3600].map(|step| {
        loader.signal(Signal::STOP);
        run(vm.command("date", &["-s", &format!("@{}", seconds_now() + step)])).assert_status(0);
        error(&mut loader)
    });
    let leaped = [37, 0].map(|seconds| {
        set_leap_seconds(seconds);
        // The loader looks before each batch of events.
        error(&mut loader);
        thread::sleep(Duration::from_millis(500));
        error(&mut loader)
    });
    assert_eq!((stepped, leaped), ([0, 0], [0, 0]));
}

fn in_time_namespace(vm: &Vm, script: &str) -> Command {
    // The system call is `unshare(CLONE_NEWTIME)`, after which children are in the namespace.
    let offset = "write=/proc/self/timens_offsets,monotonic 100000 0";
    // The second command makes the shell fork for the first.
    vm.write("script", format!("{script}; exit"));
    vm.command("workload", &["syscall=unshare,128", offset, "exec=bash,script"])
}

fn a_time_namespace_changes_nothing(vm: &Vm) {
    let before = seconds_now();
    // Without a fork, as under `unshare --time`.
    let outcome =
        run(in_time_namespace(vm, "exec aeonix-load -e 'emitln time.wall / 1s, time.elapsed / 1s'"));
    let printed = outcome.assert_status(0).stdout.split_whitespace().map(|word| word.parse().unwrap());
    let [wall, elapsed]: [i64; 2] = printed.collect::<Vec<_>>().try_into().unwrap();
    let after = seconds_now();
    assert!((before..=after).contains(&wall) && (0..=after - before).contains(&elapsed), "{outcome}");

    // A file that is older than its mapping must not look newer, once its process is gone.
    write_renamed(vm);
    vm.write("unseen", "kill -STOP $PPID; ./renamed nested; kill -CONT $PPID");
    vm.write("stacks.ax", format!("guard task.name == \"renamed\" {{ {COUNT_STACKS} }}"));
    let script = "aeonix-load stacks.ax -a sys_enter --format json -c 'sh unseen'";
    assert_eq!(counted(&run(in_time_namespace(vm, script))), json!([[RENAMED, 1]]));
}

/// With the personality `UNAME26`, the kernel calls itself 2.6.
fn the_version_number_decides_nothing(vm: &Vm) {
    let as_old = |words: &str| {
        run(vm.command("workload", &["syscall=personality,131072", &format!("exec=aeonix-load,{words}")]))
    };
    as_old("--doctor")
        .assert_status(0)
        .assert_stdout_has("Linux 2.6.")
        .assert_stdout_has("yes  loading programs");
    let outcome = as_old(&format!("-a,kprobe:{GETPPID_FUNCTION},-e,count(),-c,workload getppid=3"));
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&["count(): 3"]);
}

fn lockdown_is_named(vm: &Vm) {
    run(vm.command("mount", &["-t", "securityfs", "none", "/sys/kernel/security"])).assert_status(0);
    fs::write("/sys/kernel/security/lockdown", "confidentiality").unwrap();
    let fields = ["-a", "tracepoint:sched:sched_switch", "-e", "count(args.prev_pid)"];
    for arguments in [&["-a", "sys_enter", "-e", "count()"][..], &fields, &["--doctor"]] {
        let outcome = worker::load(vm, arguments);
        let all = format!("{}{}", outcome.assert_status(1).stdout, outcome.stderr);
        assert!(
            all.contains("locked down") && all.contains("lockdown=integrity") && !all.contains("bug"),
            "{outcome}"
        );
    }
}
