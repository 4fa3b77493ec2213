//! The tools that watch the CPUs and their queues.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::{Value, json};

use super::{Report, Tool, watch};
use crate::context::Vm;
use crate::process::Process;

tests! {
    VmOnly: cpuwalk, loads, funclatency, offwaketime, offcputime, offcputime_when_an_id_is_reused, offcputime_of_a_thread_that_keeps_running,
        profile, runqlat, runqlat_agrees_with_the_scheduler, runqlen;
}

fn cpuwalk(vm: &Vm) {
    let _busy = keep_busy(vm, "1");
    let report = Tool::run(vm, "cpuwalk", &["--set", "name=workload", "--duration", "300ms"]);
    let cpus = report.state("cpus");
    report.assert_within(&cpus["count"], 1..);
    assert_eq!([&cpus["min"], &cpus["max"]], [1, 1], "{report}");
}

fn loads(vm: &Vm) {
    let read = || -> Vec<f64> {
        let text = fs::read_to_string("/proc/loadavg").unwrap();
        text.split(' ').take(3).map(|load| load.parse().unwrap()).collect()
    };
    // A new machine has no load, which a tool that reads the wrong place might also say.
    let busy = keep_busy(vm, "0,0,1,1");
    while read()[0] < 0.1 {
        sleep(Duration::from_millis(100));
    }
    drop(busy);
    // The kernel updates the loads now and then, so the tool has to agree with a reading near its own.
    let mut tool = Tool::start(vm, "loads", &["--set", "period=20ms"]);
    let mut agrees = || {
        let row: Value = serde_json::from_str(&tool.0.next_line()).unwrap();
        let shown = ["one", "five", "fifteen"].map(|name| row["fields"][name].as_str()?.parse::<f64>().ok());
        shown
            .into_iter()
            .zip(read())
            .all(|(shown, load)| shown.is_some_and(|shown| (shown - load).abs() < 0.007))
    };
    let agreed = (0..100).filter(|_| agrees()).nth(2).is_some();
    assert!(agreed, "/proc/loadavg has {:?}\n{}", read(), tool.stop());
}

fn funclatency(vm: &Vm) {
    let hooks = "fexit:do_nanosleep,uretprobe:libc:clock_nanosleep";
    let report = Tool::run(vm, "funclatency", &["-a", hooks, "-c", "workload sleep=20 sleep=30"]);
    for hook in hooks.split(',') {
        let times = report.entry("ns", json!(hook));
        report.assert_within(&times["count"], 2..3);
        report.assert_within(&times["sum"], 50_000_000..60_000_000_000);
    }
}

fn offwaketime(vm: &Vm) {
    let report =
        Tool::run(vm, "offwaketime", &["-c", "sh -c 'workload sleep=1500 print=up | cat >/dev/null'"]);
    let woken = report.entries("asleep_us").filter(|(key, _)| {
        let has = |stack: &str, function| key[stack].to_string().contains(function);
        key["name"] == "cat"
            && key["waker"] == "workload"
            && has("kernel", "pipe_")
            && has("waking", "pipe_write")
    });
    report.assert_within(
        &woken.map(|(_, value)| value.as_i64().unwrap()).sum::<i64>().into(),
        500_000..60_000_000,
    );
}

fn offcputime(vm: &Vm) {
    let report = Tool::run(vm, "offcputime", &["-c", "workload sleep=100 sleep=200"]);
    let asleep = total_at(&report, "off_us", "do_nanosleep", "nanosleep");
    // A sleep counts from before the thread leaves the CPU, and the host can hold an emulated one up in between.
    report.assert_within(&asleep, 250_000..60_000_000);
}

fn offcputime_when_an_id_is_reused(vm: &Vm) {
    let reuse = "echo 29999 > /proc/sys/kernel/ns_last_pid; workload pid sleep=1";
    let script = vm.write("script", format!("exec > ids; {reuse}; sleep 0.5; {reuse}; true"));
    let report = Tool::run(vm, "offcputime", &["-c", &format!("sh {script}")]);
    assert_eq!(fs::read_to_string(vm.path("ids")).unwrap(), "30000\n30000\n");
    assert_eq!(total_at(&report, "off_us", "do_task_dead", ""), 0, "{report}");
}

/// Its wait is ended by a task outside the scope. As a real-time thread, it never leaves the CPU again.
#[allow(unsafe_code, reason = "rustix cannot set a scheduling policy")]
fn offcputime_of_a_thread_that_keeps_running(vm: &Vm) {
    let steps = ["cpu=1", "print=begun", "wait", "sleep=100", "print=awake", "getppid=forever"];
    let mut workload = Process::start(vm.command("workload", &steps));
    workload.wait_stdout("begun");
    // No hook would see the loader make way, so it keeps to the other CPU.
    let (everywhere, mut first) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    first.set(0);
    sched_setaffinity(None, &first).unwrap();
    let tool = Tool::start(vm, "offcputime", &["-p", &workload.id().to_string()]);
    sched_setaffinity(None, &everywhere).unwrap();
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the kernel only reads the parameters.
    assert_eq!(unsafe { libc::sched_setscheduler(workload.id() as i32, libc::SCHED_FIFO, &priority) }, 0);
    workload.send_line("");
    workload.wait_stdout("awake");
    let report = tool.stop();
    report.assert_within(&total_at(&report, "off_us", "do_nanosleep", ""), 99_000..60_000_000);
}

fn profile(vm: &Vm) {
    let mut copy = Process::start(vm.command("dd", &["if=/dev/zero", "of=/dev/null", "bs=1M"]));
    let report = Tool::run(vm, "profile", &["--set", "name=dd", "--duration", "300ms"]);
    copy.signal(crate::process::Signal::KILL);
    copy.wait_exit();
    report.assert_within(&total_at(&report, "samples", "vfs_read", ""), 1..);
    assert!(report.entries("samples").all(|(key, _)| key["name"] == "dd"), "{report}");
}

/// The sum of a map's values at the stacks that have these functions.
fn total_at(report: &Report, map: &str, kernel: &str, user: &str) -> Value {
    let has = |stack: &Value, function| stack.to_string().contains(function);
    let found = report.entries(map).filter(|(key, _)| has(&key["kernel"], kernel) && has(&key["user"], user));
    json!(found.map(|(_, value)| value.as_i64().unwrap()).sum::<i64>())
}

fn runqlat(vm: &Vm) {
    let _rival = keep_busy(vm, "1");
    let command = ["workload", "cpu=1", "spin=200"];
    let (report, _) = watch(vm, "runqlat", &["--set", "name=workload"], &command);
    // Two threads that share a CPU take turns of a millisecond at the least.
    report.assert_within(&report.state("wait_us")["max"], 1000..60_000_000);
    report.assert_within(&report.state("wait_us")["min"], 0..);
}

/// From the first wakeup on, under a scope that leaves out the waker and the rival.
fn runqlat_agrees_with_the_scheduler(vm: &Vm) {
    let _rival = keep_busy(vm, "1");
    let steps = ["cpu=1", "print=begun", "wait", "sleep=5", "spin=100", "sleep=5", "print=done", "wait"];
    let mut workload = Process::start(vm.command("workload", &steps));
    let folder = format!("/proc/{}", workload.id());
    // Its nanoseconds of waiting and its turns, once it has gone to sleep.
    let totals = || -> [i64; 2] {
        while !fs::read_to_string(format!("{folder}/wchan")).unwrap().contains("pipe") {
            sleep(Duration::from_millis(5));
        }
        let text = fs::read_to_string(format!("{folder}/schedstat")).unwrap();
        [1, 2].map(|position| text.split_whitespace().nth(position).unwrap().parse().unwrap())
    };
    workload.wait_stdout("begun");
    let (before, tool) = (totals(), Tool::start(vm, "runqlat", &["-p", &workload.id().to_string()]));
    workload.send_line("");
    workload.wait_stdout("done");
    let (after, report) = (totals(), tool.stop());
    let (waited, turns) = ((after[0] - before[0]) / 1000, after[1] - before[1]);
    assert_eq!(report.state("wait_us")["count"], turns, "{report}");
    report.assert_within(&report.state("wait_us")["sum"], waited - turns..=waited);
}

fn runqlen(vm: &Vm) {
    let busy = keep_busy(vm, "1,1,1,1");
    let report = Tool::run(vm, "runqlen", &["-p", &busy.id().to_string(), "--duration", "300ms"]);
    // Threads of the loader or the kernel may join the three at times.
    assert_eq!(report.state("waiting")["min"], 3, "{report}");
}

/// Keeps a thread running on each CPU of the list, until it is dropped.
fn keep_busy(vm: &Vm, cpus: &str) -> Process {
    let mut process =
        Process::start(vm.command("workload", &[&format!("threads={cpus}"), "pid", "getppid=forever"]));
    cpus.split(',').for_each(|_| drop(process.next_line()));
    process
}
