//! The tools whose events come in interrupts, in kernel workers or in other processes, under `-c` and `-p`.

use std::io::Read;
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use super::{Cleanup, Report, Tool, shell};
use crate::context::Vm;
use crate::files::example;
use crate::process::Process;
use crate::worker;

tests! {
    VmOnly: biolatency, biosnoop, biostacks, bitesize, tcplife, oomkill, tcpdrop, tcpretrans, tcpsynbl, writeback;
}

/// Another process reads the same disk all the while.
fn beside_a_reader(vm: &Vm, name: &str, command: &str) -> Report {
    let _reader =
        Process::start(vm.command("dd", &["if=/dev/vda", "of=/dev/null", "bs=512", "iflag=direct"]));
    let report = Tool::run(vm, name, &["-c", command]);
    report.outcome.assert_no_complaint();
    report
}

fn writes(count: u32) -> String {
    format!("dd if=/dev/zero of=/dev/vda bs=4k count={count} oflag=direct conv=fsync status=none")
}

fn biolatency(vm: &Vm) {
    let report = beside_a_reader(vm, "biolatency", &writes(500));
    let counts = ["write", "flush"].map(|op| &report.entry("latency_us", json!({"op": op}))["count"]);
    assert_eq!(counts, [500, 1], "{report}");
    assert_eq!(report.entries("latency_us").count(), 2, "{report}");
}

/// The last request is the flush.
fn biosnoop(vm: &Vm) {
    let report = beside_a_reader(vm, "biosnoop", &writes(100));
    let counts = [json!({}), json!({"op": "write"})].map(|pattern| report.rows(pattern).len());
    assert_eq!(counts, [101, 100], "{report}");
}

fn biostacks(vm: &Vm) {
    assert_total(&beside_a_reader(vm, "biostacks", &writes(100)), "latency_us", 101);
}

/// A flush has no size.
fn bitesize(vm: &Vm) {
    assert_total(&beside_a_reader(vm, "bitesize", &writes(100)), "request_bytes", 100);
}

#[track_caller]
fn assert_total(report: &Report, state: &str, expected: i64) {
    let total: i64 = report.entries(state).map(|(_, summary)| summary["count"].as_i64().unwrap()).sum();
    assert_eq!(total, expected, "{report}");
}

/// The traced command is the client of one connection and the server of another. The suite has their other ends.
fn tcplife(vm: &Vm) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let script =
        format!("sh -c 'nc 127.0.0.1 {port} -e echo out; nc -l -p {} -e echo hello; sleep 0.3'", free.port());
    let tool = Tool::start(vm, "tcplife", &["-c", &script]);
    listener.accept().unwrap().0.read_to_end(&mut Vec::new()).unwrap();
    let mut client = loop {
        match TcpStream::connect(free) {
            Ok(client) => break client,
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(50)),
        }
    };
    client.read_to_end(&mut Vec::new()).unwrap();
    drop(client);
    let expected = json!([{"rport": port, "sent": 4}, {"lport": free.port(), "sent": 6}]);
    Report::of(tool.0.finish()).assert_rows(json!({}), expected);
}

/// A process outside the scope lowers the limit, which kills one inside.
fn oomkill(vm: &Vm) {
    let _cleanup = Cleanup(vm, "rmdir /sys/fs/cgroup/shrinking");
    shell(
        vm,
        "cd /sys/fs/cgroup; echo +memory > cgroup.subtree_control; mkdir shrinking; echo 0 > shrinking/memory.swap.max",
    );
    let script = "echo $$ > /sys/fs/cgroup/shrinking/cgroup.procs; exec workload touch=500 pid wait";
    let mut victim = Process::start(vm.command("sh", &["-c", script]));
    victim.next_line();
    let tool = Tool::start(vm, "oomkill", &["-p", &victim.id().to_string()]);
    shell(vm, "echo 4096 > /sys/fs/cgroup/shrinking/memory.max");
    let expected = json!([{"name": "sh", "victim_pid": victim.id(), "victim": "workload"}]);
    Report::of(tool.0.finish()).assert_rows(json!({}), expected);
}

fn tcpdrop(vm: &Vm) {
    assert_refuses(vm, "tcpdrop", "dropped in interrupts");
}

fn tcpretrans(vm: &Vm) {
    assert_refuses(vm, "tcpretrans", "timers");
}

fn tcpsynbl(vm: &Vm) {
    assert_refuses(vm, "tcpsynbl", "SYNs");
}

fn writeback(vm: &Vm) {
    assert_refuses(vm, "writeback", "kernel workers");
}

#[track_caller]
fn assert_refuses(vm: &Vm, name: &str, reason: &str) {
    let outcome = worker::load(vm, &[&example(vm, name), "-c", "workload print=started"]);
    outcome.assert_status(1).assert_stderr_has("cannot be limited").assert_stderr_has(reason);
    assert_eq!(outcome.stdout, "", "{outcome}");
}
