//! Events that are easily dropped, garbled or given the wrong ids.

use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;
use serde_json::Value;

use crate::architecture::SYSCALL_ENTRY;
use crate::context::{Kernel, Vm};
use crate::process::{Outcome, Process, run};
use crate::worker;

tests! {
    Kernel: a_hostile_name_stays_one_json_string, a_call_from_before_the_trace_is_skipped,
        a_run_that_still_waits_for_its_string_is_reported, ids_are_the_containers_for_a_loader_inside_it;
    VmOnly: ids_are_the_hosts_for_a_loader_outside_the_container, a_wildcard_outgrows_the_descriptor_limit,
        stacks_have_names_after_the_process_has_gone, a_run_that_waits_for_a_page_is_reported;
}

fn a_hostile_name_stays_one_json_string(kernel: &Kernel) {
    let source = "emitln task.name; emitln (name: task.name); count(task.name)";
    let command = "workload name=%22},%0a%5c%1b%ff%e2%80%ae getppid=1";
    let outcome =
        worker::load(kernel, &["-a", "sys_enter_getppid", "-e", source, "--format", "json", "-c", command]);
    outcome.assert_status(0).assert_no_complaint();
    assert!(!outcome.stdout.contains(['\x1b', '\u{202e}']), "{outcome}");
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}\n{outcome}"));
    let [line, record, state]: [Value; 3] =
        outcome.stdout.lines().map(parse).collect::<Vec<_>>().try_into().unwrap();
    for name in [&line["text"], &record["fields"]["name"], &state["entries"][0]["key"]] {
        assert!(name.as_str().is_some_and(|name| name.starts_with("\"},")), "{outcome}");
    }
}

fn a_run_that_still_waits_for_its_string_is_reported(kernel: &Kernel) {
    run(kernel.command("mkfifo", &["never-written"])).assert_status(0);
    let steps = ["print=waiting", "wait", "open-untouched=absent", "open-untouched=never-written"];
    let mut workload = Process::start(kernel.command("workload", &steps));
    workload.wait_stdout("waiting");
    let id = workload.id().to_string();
    let arguments = ["-a", "sys_enter_openat", "-e", "emitln args.filename", "--strict", "-p", &id];
    let mut loader = Process::start(kernel.loader(&arguments));
    loader.wait_ready();
    workload.send_line("");
    loader.wait_stdout("absent");
    wait_until_blocked_in(&id, libc::SYS_openat);
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    outcome.assert_status(3).assert_stdout(&["absent"]);
    assert!(outcome.stderr.contains("missed 1 hit: the trace ended before the kernel had read"), "{outcome}");
}

fn a_run_that_waits_for_a_page_is_reported(vm: &Vm) {
    let mut workload = Process::start(vm.command("workload", &["pid", "wait", "add-never-present"]));
    let (id, source) = (workload.next_line(), "emitln \"reading\"\nemitln read_string(args[0])");
    let arguments = ["-a", "uprobe:workload:aeonix_add", "-e", source, "--strict", "-p", &id];
    let mut loader = Process::start(vm.loader(&arguments));
    loader.wait_ready();
    workload.send_line("");
    loader.wait_stdout("reading");
    loader.signal(Signal::INT);
    loader.wait_stderr("missed 1 hit: the trace ended while a hook in user code was waiting for a page");
    // The kernel detaches the hook only once the run has ended.
    drop(workload);
    loader.finish().assert_status(3).assert_stdout(&["reading"]);
}

pub fn wait_until_blocked_in(process: &str, syscall: i64) {
    // The file starts with the number of the call that the process is blocked in.
    while !fs::read_to_string(format!("/proc/{process}/syscall")).unwrap().starts_with(&format!("{syscall} "))
    {
        thread::sleep(Duration::from_millis(1));
    }
}

fn a_call_from_before_the_trace_is_skipped(kernel: &Kernel) {
    let mut workload =
        Process::start(kernel.command("workload", &["print=waiting", "wait", "print=again", "wait"]));
    workload.wait_stdout("waiting");
    let source = "emitln args.fd, probe.result, probe.duration <= time.elapsed";
    let id = workload.id().to_string();
    wait_until_blocked_in(&id, libc::SYS_read);
    let mut loader = Process::start(kernel.loader(&["-a", "sys_exit_read", "-e", source, "-p", &id]));
    loader.wait_ready();
    workload.send_line("first");
    workload.wait_stdout("again");
    workload.send_line("the second");
    loader.finish().assert_status(0).assert_stdout(&["0 11 true"]);
}

/// Its lines are told from the workload's by their spaces.
const IDS: &str = "#attach sys_enter_getppid\nunit hit() { emitln task.ppid, task.pid, task.tid }";

/// The ids that the workload printed, and those that the probe did.
fn ids(outcome: &Outcome) -> (Vec<u32>, Vec<u32>) {
    let (traced, own): (Vec<_>, Vec<_>) =
        outcome.assert_status(0).stdout.lines().partition(|line| line.contains(' '));
    let numbers = |lines: Vec<&str>| lines.join(" ").split(' ').map(|word| word.parse().unwrap()).collect();
    (numbers(own), numbers(traced))
}

fn ids_are_the_containers_for_a_loader_inside_it(kernel: &Kernel) {
    let object = kernel.compile(IDS, &[]);
    let inside = |command: &str| {
        let script = format!("aeonix-load {object} -c '{command}'; exit $?");
        run(kernel.command("unshare", &["-p", "-f", "sh", "-c", &script]))
    };
    let outcome = inside("workload pid child pid getppid=1");
    let (own, traced) = ids(&outcome);
    assert_eq!(traced, [own[0], own[1], own[1]], "{outcome}");

    // In a namespace further down, the process calls itself 1.
    let outcome = inside("workload pid exec=unshare,-p,-f,workload,pid,getppid=1");
    let (own, traced) = ids(&outcome);
    assert_eq!((own[1], traced[0]), (1, own[0]), "{outcome}");
    assert!(traced[1] > own[0] && traced[2] == traced[1], "{outcome}");
}

fn ids_are_the_hosts_for_a_loader_outside_the_container(vm: &Vm) {
    let mut loader = Process::start(vm.loader(&["-e", IDS]));
    loader.wait_ready();
    let mut unshare =
        Process::start(vm.command("unshare", &["-p", "-f", "workload", "getppid=1", "pid", "wait"]));
    assert_eq!(unshare.next_line(), "1");
    let parent = unshare.id();
    let children = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children")).unwrap();
    assert_eq!(loader.next_line(), format!("{parent} {0} {0}", children.trim()));
}

/// `tcp_*` matches several hundred functions, some of which cannot be traced.
fn a_wildcard_outgrows_the_descriptor_limit(vm: &Vm) {
    let source = vm.write("probe.ax", "#attach kprobe:tcp_*\nunit hit() { count(probe.name) }");
    let script = format!("ulimit -S -n 64; aeonix-load {source} -c 'workload syscall=socket,2,1,0'");
    let outcome = run(vm.command("sh", &["-c", &script]));
    outcome
        .assert_status(0)
        .assert_stdout_has("kprobe:tcp_v4_init_sock")
        .assert_stdout_has("kprobe:tcp_close");
}

fn stacks_have_names_after_the_process_has_gone(vm: &Vm) {
    let source = "count(task.kstack, task.ustack)";
    let outcome = worker::load(vm, &["-a", "sys_enter_getppid", "-e", source, "-c", "workload child nested"]);
    outcome.assert_status(0).assert_stdout_has(SYSCALL_ENTRY);
    let places = ["aeonix_inner", "aeonix_middle", "aeonix_outer"].map(|name| outcome.stdout.find(name));
    assert!(places[0].is_some() && places.is_sorted(), "{outcome}");
}
