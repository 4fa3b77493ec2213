//! Every way in which a trace ends, and what is still printed then.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;

use super::losses::{COUNTED_LINES, assert_all_accounted_for, reported};
use crate::architecture::GETPPID;
use crate::context::Kernel;
use crate::process::{Process, Signal, run};
use crate::worker;

tests! {
    Kernel: signals_end_a_flood_after_draining, a_signal_ends_a_stalled_write, the_duration_ends_a_stalled_write,
        a_closed_pipe_ends_a_flood_quietly, a_closed_pipe_ends_an_idle_trace, sigkill_leaves_nothing_attached,
        units_run_in_order, stop_on_a_hook_gives_the_status, stop_in_init_attaches_nothing,
        a_fault_in_main_ends_the_trace, a_signal_ends_spawned_processes,
        a_signal_cuts_a_backlog_short;
}

const FLOOD: &str = "workload getppid=forever";

fn signals_end_a_flood_after_draining(kernel: &Kernel) {
    let object = kernel.compile(COUNTED_LINES, &[]);
    for signal in [Signal::INT, Signal::TERM] {
        let mut loader = Process::start(kernel.loader(&[&object, "--buffer", "256K", "-c", FLOOD]));
        loader.wait_stdout(&format!("call {GETPPID}\n"));
        loader.signal(signal);
        assert_all_accounted_for(loader.finish().assert_status(0));
    }
}

/// Each event prints the largest of many keys, so that no machine could print them all within the test's time.
fn a_signal_cuts_a_backlog_short(kernel: &Kernel) {
    let source = r#"
        state many: map<int, int>
        #init
        unit fill() {
            state key = 0
            loop key < 1000 { key += 1; many[key] = key }
        }
        #attach sys_enter_getppid
        unit hit() { emitln many.top(1) }
        #final
        unit last() { emitln "final" }
    "#;
    let mut workload =
        Process::start(kernel.command("workload", &["wait", "getppid=100000", "print=made", "wait"]));
    let mut loader =
        Process::start(kernel.loader(&["-e", source, "--strict", "-p", &workload.id().to_string()]));
    loader.wait_ready();
    workload.send_line("");
    workload.wait_stdout("made");
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    outcome.assert_status(3).assert_stderr_has("-e:9: lost ").assert_stderr_has("the trace was interrupted");
    assert_eq!(outcome.stdout.matches("many:").count() as u64 + reported(&outcome, "lost"), 100_000);
    assert!(outcome.stdout.ends_with("final\n"), "{outcome}");
}

fn a_signal_ends_a_stalled_write(kernel: &Kernel) {
    let source = "guard syscall.name == 'getppid' { emitln \"a line of some length\", syscall.number }";
    let mut workload =
        Process::start(kernel.command("workload", &["wait", "getppid=30000", "print=made", "wait"]));
    let id = workload.id().to_string();
    let (mut loader, pipe) =
        Process::start_unread(kernel.loader(&["-a", "sys_enter", "-e", source, "--strict", "-p", &id]));
    loader.wait_ready();
    workload.send_line("");
    workload.wait_stdout("made");
    loader.signal(Signal::TERM);
    let outcome = loader.finish();
    let printed = io::read_to_string(pipe).unwrap();
    assert!(
        printed.lines().all(|line| line == format!("a line of some length {GETPPID}")),
        "a line was torn"
    );
    assert_eq!(printed.lines().count() as u64 + reported(&outcome, "lost"), 30_000, "{outcome}");
    outcome.assert_status(3).assert_stderr_has("did not take them in time");
}

fn the_duration_ends_a_stalled_write(kernel: &Kernel) {
    // These few lines are more than the pipe holds, so the write stalls however slow the machine is.
    let source = format!("state n = 0\nloop n < 40 {{ n += 1; emitln \"{}\" }}", "x".repeat(4000));
    let (loader, _unread) = Process::start_unread(kernel.loader(&["-e", &source, "--duration", "2s"]));
    loader.finish().assert_status(0).assert_stderr_has("did not take them in time");
}

fn a_closed_pipe_ends_a_flood_quietly(kernel: &Kernel) {
    let object = kernel.compile(COUNTED_LINES, &[]);
    let (loader, pipe) = Process::start_unread(kernel.loader(&[&object, "-c", FLOOD]));
    assert_eq!(BufReader::new(pipe).lines().next().unwrap().unwrap(), format!("call {GETPPID}"));
    loader.finish().assert_status(0).assert_no_complaint();
}

fn a_closed_pipe_ends_an_idle_trace(kernel: &Kernel) {
    let object = kernel.compile(COUNTED_LINES, &[]);
    let (loader, pipe) =
        Process::start_unread(kernel.loader(&[&object, "-c", "workload getppid=1 sleep=600000"]));
    assert_eq!(BufReader::new(pipe).lines().next().unwrap().unwrap(), format!("call {GETPPID}"));
    loader.finish().assert_status(0).assert_no_complaint();
}

fn sigkill_leaves_nothing_attached(kernel: &Kernel) {
    let object = kernel.compile(COUNTED_LINES, &[]);
    let mut loader = Process::start(kernel.loader(&[&object, "-c", "workload print=started wait"]));
    // The command is running by now, so it would hold any descriptor that leaked to it.
    loader.wait_stdout("started");
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", loader.id())).unwrap();
    let facts: String =
        descriptors.filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok()).collect();
    let links: Vec<_> =
        facts.lines().filter_map(|line| line.strip_prefix("link_id:")).map(str::trim).collect();
    let exists = |id: &&str| run(kernel.command("bpftool", &["link", "show", "id", id])).status.success();
    assert!(
        links.len() == 2 && links.iter().all(exists),
        "the hook and the scope need a link each: {links:?}"
    );

    loader.signal(Signal::KILL);
    loader.wait_exit();
    assert!(!links.iter().any(exists), "a link outlived the loader");
    assert_eq!(loader.finish().status.signal(), Some(Signal::KILL.as_raw()));
}

const STAGES: &str = r#"
expose state calls = 0
state private = 0

#final
unit last() { emitln "final", calls, private }

#attach sys_enter
unit hit() {
    guard syscall.name == 'getppid' { calls += 1; emitln "hit" }
}

unit main() { private += 1; emitln "main" }

#init
unit first() { emitln "init" }
"#;

fn units_run_in_order(kernel: &Kernel) {
    worker::load(kernel, &["-e", STAGES, "-c", "workload getppid=2"])
        .assert_stdout(&["init", "main", "hit", "hit", "final 2 1", "calls: 2"])
        .assert_stderr_has("aeonix-load: ready\n")
        .assert_status(0);

    let path = kernel.path("output");
    let outcome = worker::load(kernel, &["-e", STAGES, "-q", "-o", &path, "-c", "workload print=own exit=4"]);
    assert_eq!(outcome.assert_status(4).assert_stdout(&["own"]).stderr, "");
    assert_eq!(fs::read_to_string(path).unwrap(), "init\nmain\nfinal 0 1\ncalls: 0\n");
}

fn stop_on_a_hook_gives_the_status(kernel: &Kernel) {
    let source = STAGES.replace("emitln \"hit\"", "guard calls == 3 { stop(7) }");
    worker::load(kernel, &["-e", &source, "-c", FLOOD])
        .assert_stdout(&["init", "main", "final 3 1", "calls: 3"])
        .assert_status(7);
}

fn stop_in_init_attaches_nothing(kernel: &Kernel) {
    let source = STAGES.replace("emitln \"init\"", "stop(5)");
    let outcome = worker::load(kernel, &["-e", &source, "-c", "workload print=started"]);
    assert_eq!(outcome.assert_stdout(&["final 0 0", "calls: 0"]).assert_status(5).stderr, "");
}

fn a_fault_in_main_ends_the_trace(kernel: &Kernel) {
    let source = STAGES.replace("emitln \"main\"", "emitln 1 / calls");
    worker::load(kernel, &["-e", &source, "-c", "workload print=started"])
        .assert_stdout(&["init", "final 0 1", "calls: 0"])
        .assert_stderr_has("-e:13: fault: division by zero")
        .assert_status(1);
}

fn a_signal_ends_spawned_processes(kernel: &Kernel) {
    let mut loader = Process::start(kernel.loader(&["-e", "spawn \"workload pid sleep=600000\""]));
    let child = loader.next_line();
    loader.signal(Signal::INT);
    loader.wait_exit();
    assert!(!fs::exists(format!("/proc/{child}")).unwrap(), "process {child} was left behind");
    loader.finish().assert_status(0);
}
