//! Whatever is not printed is counted.

use super::scope::in_shell;
use crate::architecture::GETPPID;
use crate::context::{Kernel, Vm};
use crate::process::{Outcome, Process, Signal};
use crate::worker;

tests! {
    Kernel: a_full_buffer_is_reported_with_its_line, two_cpus_lose_nothing_by_default,
        a_unit_waits_for_room, faults_on_a_hook_are_counted, spawns_past_the_limit_are_counted,
        counts_are_exact_where_hooks_can_be_preempted;
    VmOnly: nothing_slips_between_the_last_drain_and_final, hits_that_the_kernel_skips_are_reported;
}

/// Prints a line for each `getppid` (on line 8), and at the end how many there were.
pub const COUNTED_LINES: &str = r#"
expose state made = 0

#attach sys_enter
unit hit() {
    guard syscall.name == 'getppid' {
        made += 1
        emitln "call", syscall.number
    }
}
"#;

/// The sum of the numbers that follow `verb` in the loader's reports.
pub fn reported(outcome: &Outcome, verb: &str) -> u64 {
    let count = |line: &str| line.split_once(&format!(": {verb} "))?.1.split(' ').next()?.parse::<u64>().ok();
    outcome.stderr.lines().filter_map(count).sum()
}

/// Checks the output of [`COUNTED_LINES`], and gives how many events were made.
#[track_caller]
pub fn assert_all_accounted_for(outcome: &Outcome) -> u64 {
    let mut lines = outcome.stdout.lines();
    let made = lines.next_back().and_then(|line| line.strip_prefix("made: ")?.parse().ok());
    assert!(lines.clone().all(|line| line == format!("call {GETPPID}")), "a line is garbled\n{outcome}");
    assert_eq!(made, Some(lines.count() as u64 + reported(outcome, "lost")), "{outcome}");
    made.unwrap()
}

fn a_full_buffer_is_reported_with_its_line(kernel: &Kernel) {
    let object = kernel.compile(COUNTED_LINES, &[]);
    for (flag, status) in [("--strict", 3), ("--duration=10m", 0)] {
        let mut workload = Process::start(kernel.command("workload", &["wait", "getppid=5000"]));
        let id = workload.id().to_string();
        let mut loader = Process::start(kernel.loader(&[&object, flag, "--buffer", "4K", "-p", &id]));
        loader.wait_ready();
        loader.signal(Signal::STOP);
        workload.send_line("");
        workload.wait_exit();
        loader.signal(Signal::CONT);
        let outcome = loader.finish();
        assert_eq!(assert_all_accounted_for(&outcome), 5000);
        outcome.assert_status(status).assert_stderr_has("probe.ax:8: lost ").assert_stderr_has("--buffer");
    }
}

fn two_cpus_lose_nothing_by_default(kernel: &Kernel) {
    let outcome =
        worker::load(kernel, &["-e", COUNTED_LINES, "--strict", "-c", "workload threads=0,1 getppid=20000"]);
    assert_eq!(assert_all_accounted_for(outcome.assert_status(0).assert_no_complaint()), 40_000);
}

fn a_unit_waits_for_room(kernel: &Kernel) {
    let source = "state n = 0\nloop n < 5000 { emitln n; n += 1 }";
    let expected: Vec<_> = (0..5000).map(|number| number.to_string()).collect();
    worker::load(kernel, &["-e", source, "--buffer", "1"]).assert_stdout(&expected).assert_no_complaint();
}

fn faults_on_a_hook_are_counted(kernel: &Kernel) {
    let source = "state n = 0\nguard syscall.name == 'getppid' {\nn += 1\nemitln 6 / (n % 2)\n}";
    let outcome = worker::load(kernel, &["-a", "sys_enter", "-e", source, "-c", "workload getppid=6"]);
    outcome.assert_status(0).assert_stdout(&["6", "6", "6"]);
    // A periodic report may fall between two of the faults.
    let times = |line: &str| match line.strip_prefix("aeonix-load: -e:4: fault: division by zero")? {
        "" => Some(1),
        rest => rest.strip_prefix(" (")?.strip_suffix(" times)")?.parse().ok(),
    };
    assert_eq!(outcome.stderr.lines().filter_map(times).sum::<u32>(), 3, "{outcome}");
}

fn spawns_past_the_limit_are_counted(kernel: &Kernel) {
    let source = "state n = 0\nloop n < 70 { n += 1; spawn \"sleep 600\" }\nemitln \"spawned\"";
    let mut loader = Process::start(kernel.loader(&["-e", source, "--strict"]));
    loader.wait_stdout("spawned");
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    assert_eq!(reported(outcome.assert_status(3), "did not spawn"), 6, "{outcome}");
}

/// There the loader waits for running programs in another way. A private mount makes any kernel look like one.
fn counts_are_exact_where_hooks_can_be_preempted(kernel: &Kernel) {
    kernel.write("kernel/realtime", "1");
    let script = "mkdir kernel/btf && mount --bind /sys/kernel/btf kernel/btf && \
                  mount --rbind kernel /sys/kernel && LOADER";
    let object = kernel.compile(COUNTED_LINES, &[]);
    let arguments = [&object, "--buffer", "16K", "--duration", "100ms", "-c", "'workload getppid=forever'"];
    assert_all_accounted_for(in_shell(kernel, &["unshare", "-m"], script, &arguments).assert_status(0));
}

/// The workload is still running on both CPUs at each end, so a program is likely to be under way.
fn nothing_slips_between_the_last_drain_and_final(vm: &Vm) {
    let _workload = Process::start(vm.command("workload", &["threads=0,1", "getppid=forever"]));
    let object = vm.compile(COUNTED_LINES, &[]);
    let made =
        |_| assert_all_accounted_for(&worker::load(vm, &[&object, "--buffer", "16K", "--duration", "50ms"]));
    assert!((0..10).map(made).sum::<u64>() > 0, "the workload was never seen");
}

/// This tracepoint fires both in a soft interrupt and in the timer interrupt that may break into it.
fn hits_that_the_kernel_skips_are_reported(vm: &Vm) {
    let source = "expose state odd = 0\n#attach rcu_utilization\n\
                  unit slow() { state x = odd; loop i in 0..3000 { x = x * 31 + i }; odd = x & 1 }";
    let mut loader = Process::start(vm.loader(&["-e", source, "--strict"]));
    loader.wait_ready();
    // Every process that ends leaves work for that soft interrupt.
    let churn = Process::start(vm.command("sh", &["-c", "while workload; do :; done"]));
    loader.wait_stderr("-e:3: missed ");
    drop(churn);
    loader.signal(Signal::INT);
    loader.finish().assert_status(3);
}
