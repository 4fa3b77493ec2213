//! A start reads no more of the kernel's descriptions than the program needs.

use std::fs;

use crate::context::{Kernel, Tools};
use crate::process::run;

tests! {
    Anywhere: the_commands_need_only_libc;
    Kernel: types_are_read_once_and_symbols_not_at_all, a_trace_starts_where_no_thread_can_be_filtered;
}

/// Traces with a field of the program's own, and gives the lines of strace for the files that were opened.
fn opened_files(kernel: &Kernel, strace_flags: &[&str]) -> Vec<String> {
    let source = "guard syscall.name == 'getppid' { emitln task.raw.tgid == task.raw.pid, task.name }";
    let mut strace = kernel.command("strace", &["-f", "-z", "-o", "calls", "-e", "trace=openat,prctl"]);
    strace.args(strace_flags).args([
        "aeonix-load",
        "-a",
        "sys_enter",
        "-e",
        source,
        "-c",
        "workload getppid=1",
    ]);
    run(strace).assert_status(0).assert_stdout(&["true workload"]);
    fs::read_to_string(kernel.path("calls")).unwrap().lines().map(str::to_owned).collect()
}

/// How many threads opened a file. One that cannot map the kernel's types opens them again to read them.
fn readers(calls: &[String], path: &str) -> usize {
    let opens = calls.iter().filter(|call| call.contains(path));
    opens.map(|call| call.split(' ').next()).collect::<std::collections::HashSet<_>>().len()
}

fn types_are_read_once_and_symbols_not_at_all(kernel: &Kernel) {
    let calls = opened_files(kernel, &[]);
    assert_eq!([readers(&calls, "btf/vmlinux"), readers(&calls, "kallsyms")], [1, 0], "{calls:#?}");
}

fn a_trace_starts_where_no_thread_can_be_filtered(kernel: &Kernel) {
    // A thread's first `prctl` names it.
    let calls = opened_files(kernel, &["-e", "inject=prctl:error=EINVAL:when=3"]);
    assert_eq!(readers(&calls, "btf/vmlinux"), 2, "{calls:#?}");
}

fn the_commands_need_only_libc(tools: &Tools) {
    for command in ["aeonix-bpf", "aeonix-load"] {
        let path = crate::settings::settings().programs().join(command);
        let outcome = run(tools.command("readelf", &["-d", path.to_str().unwrap()]));
        outcome.assert_status(0).assert_stdout_has("[libc.so.6]");
        let mut needed = outcome.stdout.lines().filter(|line| line.contains("(NEEDED)"));
        // Before glibc 2.34, threads and `dlsym` were libraries of their own.
        let parts = ["[libc.", "[ld-linux", "[libm.", "[libpthread.", "[libdl."];
        assert!(needed.all(|line| parts.iter().any(|part| line.contains(part))), "{outcome}");
    }
}
