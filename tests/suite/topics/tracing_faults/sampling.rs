//! Samplers while CPUs come and go, and while the kernel throttles them.

use std::fs;

use crate::context::Vm;
use crate::process::{Process, Signal, run};
use crate::topics::losses::reported;
use crate::worker;

tests! {
    VmOnly: a_cpu_that_comes_online_is_sampled, throttling_is_refused_or_reported,
        skipped_events_are_reported;
}

const ONLINE: &str = "/sys/devices/system/cpu/cpu1/online";
const RATE_LIMIT: &str = "/proc/sys/kernel/perf_event_max_sample_rate";

/// Puts a setting of the VM back.
struct Kept(&'static str, String);

impl Kept {
    fn new(path: &'static str) -> Kept {
        Kept(path, fs::read_to_string(path).unwrap())
    }

    fn set(&self, value: &str) {
        fs::write(self.0, value).unwrap();
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.set(&self.1);
    }
}

fn a_cpu_that_comes_online_is_sampled(vm: &Vm) {
    let online = Kept::new(ONLINE);
    online.set("0");
    let source = "guard task.name.starts_with(\"round\") && cpu.id == 1 { count(task.name) }";
    let mut loader = Process::start(vm.loader(&["-a", "profile:hz:99", "-e", source]));
    loader.wait_ready();
    for round in ["name=round1", "name=round2"] {
        online.set("0");
        online.set("1");
        run(vm.command("workload", &["cpu=1", round, "spin=500"])).assert_status(0);
    }
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    let count = |line: &str| line.trim().strip_prefix("round")?[1..].trim().parse::<u32>().ok();
    let counts: Vec<_> = outcome.assert_status(0).stdout.lines().filter_map(count).collect();
    // Half a second gives some 50, and the bound leaves room for a busy host.
    assert!(counts.len() == 2 && counts.iter().all(|&count| count >= 5), "{outcome}");
}

fn throttling_is_refused_or_reported(vm: &Vm) {
    let limit = Kept::new(RATE_LIMIT);
    let mut loader = Process::start(vm.loader(&["-a", "profile:ms:1", "-e", "count()", "--strict"]));
    loader.wait_ready();
    limit.set("250");
    run(vm.command("workload", &["spin=1000"])).assert_status(0);
    loader.wait_stderr("the kernel throttled the samples");
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    assert!(reported(outcome.assert_status(3), "missed") >= 20, "{outcome}");

    let outcome = worker::load(vm, &["-a", "profile:ms:1", "-e", "count()", "-c", "workload"]);
    outcome.assert_status(1).assert_stderr_has("at most 250 samples a second");
}

/// The kernel runs no sampler's program while it has preempted a task in the middle of a map operation.
fn skipped_events_are_reported(vm: &Vm) {
    let arguments =
        ["-a", "software:page-faults:1", "-e", "count()", "--strict", "-c", "workload touch=2000"];
    let outcome = worker::load(vm, &arguments);
    let count =
        outcome.assert_stdout_has("count(): ").stdout["count(): ".len()..].trim().parse::<u64>().unwrap();
    assert!(count + reported(&outcome, "missed") >= 2000 && reported(&outcome, "missed") < 1000, "{outcome}");

    if !crate::preemption::is_possible() {
        return;
    }
    // Listing a large map is one long operation, and a task on the same CPU keeps waking up.
    let source = "#capacity 30000\nstate large: map<int, int>\n#init\nunit fill() { loop i in 0..30000 { large[i] = i } }\n\
                  #timer 1ms\nunit list() { emitln large.top(1) }\n\
                  #attach software:context-switches:1\nunit switched() { count() }";
    let mut loader = Process::start(
        vm.command("setpriv", &["--bounding-set", "-sys_nice", "taskset", "1", "aeonix-load", "-e", source]),
    );
    loader.wait_ready();
    let _waker = Process::start(vm.command("taskset", &["1", "sh", "-c", "while usleep 500; do :; done"]));
    loader.wait_stderr("the kernel skipped the samples");
}
