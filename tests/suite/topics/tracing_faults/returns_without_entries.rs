//! System calls whose return has no entry hit, and entries that have no return.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;

use super::events::wait_until_blocked_in;
use crate::architecture::IS_ARM;
use crate::context::{Kernel, Tools};
use crate::process::{Process, run};
use crate::worker;

tests! {
    Anywhere: a_missed_return_makes_no_event;
    Kernel: a_call_that_seccomp_denies_returns, a_child_returns_from_its_fork,
        a_call_from_before_the_trace_has_its_arguments;
}

fn a_missed_return_makes_no_event(tools: &Tools) {
    let source = r#"
#attach sys_enter_read, sys_exit_read
unit other() {}

#attach sys_exit_openat, sys_exit_close
unit returned() { emitln syscall.name, args[0], probe.duration }

#test
unit the_next_call_is_another() {
    fire("sys_enter_openat", args: (dfd: 3))
    fire("sys_enter_read")
    fire("sys_exit_read")
    assert(emitted() == "")
    fire("sys_exit_close", args: (fd: 4), duration: 9)
    assert(emitted() == "close 4 9")
}"#;
    run(tools.command("aeonix-bpf", &["test", &tools.write("probe.ax", source)])).assert_status(0);
}

/// Has `getsid` fail with `EPERM` before the kernel's entry tracepoint.
fn deny_getsid() -> io::Result<()> {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_getsid as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the kernel only reads the program.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn a_call_that_seccomp_denies_returns(kernel: &Kernel) {
    let mut command = kernel.command("workload", &["pid", "wait", "syscall=getsid,41", "syscall=getsid,42"]);
    // SAFETY: the function makes one system call.
    unsafe { command.pre_exec(deny_getsid) };
    let mut workload = Process::start(command);
    let id = workload.next_line();
    wait_until_blocked_in(&id, libc::SYS_read);
    let source = "#attach sys_exit_getsid\nunit named() { emitln args.pid, probe.result }\n\
                  #attach sys_exit\nunit any() { guard syscall.name == 'read' || syscall.name == 'getsid' { emitln syscall.name, args[0], probe.duration } }";
    let mut loader = Process::start(kernel.loader(&["-e", source, "-p", &id]));
    loader.wait_ready();
    workload.send_line("");
    loader.finish().assert_status(0).assert_stdout(&["41 -1", "getsid 41 0", "42 -1", "getsid 42 0"]);
}

fn a_child_returns_from_its_fork(kernel: &Kernel) {
    let source = "count(probe.result == 0, args[0], probe.duration > 0 && probe.duration <= time.elapsed)";
    // `clone(SIGCHLD)` is a fork, after which both take the remaining steps.
    let outcome = worker::load(
        kernel,
        &["-a", "sys_exit_clone", "-e", source, "-c", "workload syscall=clone,17 sleep=200"],
    );
    let rows: Vec<_> =
        outcome.assert_status(0).stdout.lines().skip(1).map(|row| row.replace(' ', "")).collect();
    // arm64 has no tracepoint on a child's way out.
    assert_eq!(rows, ["false17true1", "true17true1"][..if IS_ARM { 1 } else { 2 }], "{outcome}");
}

fn a_call_from_before_the_trace_has_its_arguments(kernel: &Kernel) {
    let mut workload = Process::start(kernel.command("workload", &["pid", "wait"]));
    let id = workload.next_line();
    wait_until_blocked_in(&id, libc::SYS_read);
    let arguments = ["-a", "sys_exit_read", "-e", "emitln args.fd, probe.result", "-p", &id];
    let mut loader = Process::start(kernel.loader(&arguments));
    loader.wait_ready();
    workload.send_line("first");
    loader.finish().assert_status(0).assert_stdout(&["0 6"]);
}
