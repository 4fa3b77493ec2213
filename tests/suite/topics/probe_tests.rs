//! `aeonix-bpf test`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::context::Tools;
use crate::process::{Outcome, run};
use crate::settings::settings;

tests! {
    Anywhere: a_failure_shows_its_line_and_both_values, a_fault_on_a_hook_fails_the_test, each_test_starts_afresh,
        calls_pair_by_thread_and_nest, nothing_is_spawned, main_can_be_attached, an_empty_run_fails,
        an_impossible_event_fails, other_commands_skip_tests;
    Described: the_tools_pass_without_root, every_kind_of_hook_can_be_fired, mistakes_in_an_event_are_errors,
        structs_can_be_given_by_value;
}

fn test(tools: &Tools, source: &str, flags: &[&str]) -> Outcome {
    tools.write("probe.ax", source);
    let mut command = tools.command("aeonix-bpf", &[&["test", "probe.ax"], flags].concat());
    command.args(settings().compiler_flags());
    run(command)
}

#[track_caller]
fn assert_passes(tools: &Tools, source: &str, flags: &[&str]) {
    let count = source.matches("#test").count();
    let outcome = test(tools, source, flags);
    outcome.assert_status(0).assert_no_complaint().assert_stdout_has(&format!("{count} passed, 0 failed"));
    assert_eq!(outcome.stdout.lines().count(), count + 1, "something was lost\n{outcome}");
}

fn structs_can_be_given_by_value(tools: &Tools) {
    let source = r#"
#attach kprobe:sk_getsockopt
unit on_the_stack() { emitln args.optval.is_kernel, args.optlen }
#attach rawtracepoint:xen_mmu_set_pte
unit in_one_word() { emitln args.pteval.pte }
#attach kretprobe:ns_to_timespec64
unit in_two_registers() { emitln args.nsec, probe.result }
#test
unit each() {
    fire("kprobe:sk_getsockopt", args: (optval: (is_kernel: true), optlen: (user: 16)))
    assert(emitted() == "true (kernel: 0x10, user: 0x10, is_kernel: false)")
    fire("rawtracepoint:xen_mmu_set_pte", args: (pteval: (pte: 77)))
    assert(emitted() == "77")
    fire("kretprobe:ns_to_timespec64", args: (nsec: 5), result: (tv_sec: -2, tv_nsec: 3))
    assert(emitted() == "5 (tv_sec: -2, tv_nsec: 3)")
}"#;
    assert_passes(tools, source, &[]);
}

fn a_failure_shows_its_line_and_both_values(tools: &Tools) {
    let source = r#"state n = 0
#attach sys_enter_close
unit closed() { n += args.fd; emitln "fd", args.fd }
#test
unit numbers() {
    fire("sys_enter_close", args: (fd: 4))
    assert(n > 0 && n == 5)
}
#test
unit passes() { assert(n == 0) }
#test
unit texts() {
    loop fd in 1..3 { fire("sys_enter_close", args: (fd: fd)) }
    assert(emitted().contains('"'))
}"#;
    test(tools, source, &[]).assert_status(1).assert_stdout(&[
        "FAILED  probe.ax:5: numbers",
        "    probe.ax:7: fault: assertion failed: n > 0 && n == 5",
        "         7 | assert(n > 0 && n == 5)",
        "      left:  4",
        "      right: 5",
        "ok      probe.ax:10: passes",
        "FAILED  probe.ax:12: texts",
        r#"    probe.ax:14: fault: assertion failed: emitted().contains('"')"#,
        r#"        14 | assert(emitted().contains('"'))"#,
        r#"      left:  "fd 1\nfd 2""#,
        r#"      right: '"'"#,
        "1 passed, 2 failed",
    ]);
}

fn a_fault_on_a_hook_fails_the_test(tools: &Tools) {
    let source = r#"#attach sys_enter_close
unit closed() { emitln 8 / args.fd }
#test
unit divides() {
    fire("sys_enter_close", args: (fd: 2))
    fire("sys_enter_close")
}"#;
    test(tools, source, &[]).assert_status(1).assert_stdout(&[
        "FAILED  probe.ax:4: divides",
        "    probe.ax:2: fault: division by zero",
        "         2 | unit closed() { emitln 8 / args.fd }",
        "    probe.ax:6: fault: the event was fired here",
        r#"         6 | fire("sys_enter_close")"#,
        "0 passed, 1 failed",
    ]);
}

fn each_test_starts_afresh(tools: &Tools) {
    let source = r#"config step = 1
config label = "plain"
reg double = 2 * step
state total = 0
state seen: map<string, int>
#init
unit first() { total = 100 }
#attach sys_enter
unit called() { total += double; seen[label] += 1 }
#timer 1s
unit report() { emitln seen.drain() }
#test (step: 5, label: "set")
unit with_configs() {
    reg kept = f"{total} before"
    fire("sys_enter_getpid")
    assert(total == 110 && seen["set"] == 1 && kept == "100 before")
}
#test
unit without() {
    fire("sys_enter_getpid")
    report()
    assert(total == 102 && seen.len() == 0 && emitted() == "seen:\n  plain  1")
}"#;
    assert_passes(tools, source, &[]);
}

fn calls_pair_by_thread_and_nest(tools: &Tools) {
    let source = r#"#attach sys_exit_close, uretprobe:server:walk
unit returned() { emitln task.tid, args[0], probe.duration, probe.result }
#test
unit threads() {
    fire("sys_enter_close", task: (pid: 1), args: (10), time: 2s)
    fire("sys_enter_close", task: (pid: 1, tid: 2), args: (20), time: 2s + 5)
    fire("sys_exit_close", task: (pid: 1), time: 2s + 7, result: -9)
    fire("sys_exit_close", task: (tid: 2), duration: 100)
    assert(emitted() == "1 10 7 -9\n2 20 100 0" && time.now == 2s + 105)
}
#test
unit recursion() {
    loop depth in 1..=2 { fire("uprobe:server:walk", args: (depth), time: depth * 1s) }
    loop _ in 0..2 { fire("uretprobe:server:walk", time: 5s) }
    assert(emitted() == f"1000 2 {3s} 0\n1000 1 {4s} 0")
}"#;
    assert_passes(tools, source, &[]);
}

fn nothing_is_spawned(tools: &Tools) {
    let source = r#"#attach sys_enter_unlink
unit removed() { spawn "touch", args.pathname }
#test
unit touches() {
    fire("sys_enter_unlink", args: (pathname: "made"))
    assert(emitted() == "spawn touch made")
}"#;
    assert_passes(tools, source, &[]);
    assert!(!tools.directory().join("made").exists());
}

fn main_can_be_attached(tools: &Tools) {
    let source = r#"emitln syscall.name
#test
unit names() {
    fire("sys_enter_read")
    assert(emitted() == "read")
}"#;
    assert_passes(tools, source, &["-a", "sys_enter"]);
    test(tools, source, &[]).assert_status(1).assert_stdout_has("no unit runs on `sys_enter_read`");
}

fn an_empty_run_fails(tools: &Tools) {
    test(tools, "emitln 1", &[]).assert_status(1).assert_stderr_has("there is no test to run");
    tools.write("broken.ax", "#test\nunit broken() { emitln missing }");
    test(tools, "#test\nunit fine() {}", &["broken.ax"])
        .assert_status(1)
        .assert_stderr_has("unknown name `missing`")
        .assert_stdout_has("1 passed");
}

fn an_impossible_event_fails(tools: &Tools) {
    for (statements, complaint) in [
        (r#"fire("sys_exit_read")"#, "no unit runs on `sys_exit_read`"),
        (r#"fire("sys_exit_close", time: 5, duration: 5)"#, "the clock is always above 0"),
        (r#"fire("sys_enter_close"); fire("sys_exit_close", time: 9s, duration: 1)"#, "disagree"),
        (r#"loop _ in 0..3000 { fire("sys_exit_close") }; emitln emitted()"#, "too long for a string"),
        ("stop()", "`stop` has ended the test"),
    ] {
        let source = format!(
            "#attach sys_exit_close\nunit closed() {{ emitln 1 }}\n#test\nunit t() {{ {statements} }}"
        );
        test(tools, &source, &[]).assert_status(1).assert_stdout_has(complaint);
    }
}

fn other_commands_skip_tests(tools: &Tools) {
    tools.write("probe.ax", "emitln 1\n#test\nunit never() { emitln 2; fire(\"sys_enter_read\") }");
    run(tools.command("aeonix-bpf", &["run", "probe.ax"])).assert_status(0).assert_stdout(&["1"]);
}

/// It takes the running kernel's types, which anyone may read, and no tracefs.
fn the_tools_pass_without_root(tools: &Tools) {
    const NOBODY: u32 = 65534;
    let names =
        ["execsnoop", "killsnoop", "opensnoop", "runqlat", "syscount"].map(|name| format!("{name}.ax"));
    for name in &names {
        tools.write(name, fs::read(settings().root().join("examples").join(name)).unwrap());
    }
    // The checkout may be out of that user's reach.
    let compiler = tools.path("compiler");
    run(tools.command("cp", &[&settings().programs().join("aeonix-bpf").to_string_lossy(), &compiler]))
        .assert_status(0);
    fs::set_permissions(tools.directory(), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = tools.command(&compiler, &["test"]);
    command.args(&names);
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    run(command).assert_status(0).assert_no_complaint().assert_stdout_has("7 passed, 0 failed");
}

fn every_kind_of_hook_can_be_fired(tools: &Tools) {
    let source = r#"#attach sched_switch
unit switched() { emitln args.prev_comm, args.next_pid }
#attach sched_process_exec
unit executed() { emitln args.filename, args.pid }
#attach rawtracepoint:sched_wakeup
unit woken() { emitln args.p.comm, args[0].in_execve, args.p.in_iowait, args.p.real_parent.pid }
#attach kprobe:vfs_read, kprobe:vfs_wri*e
unit entered() { emitln probe.name, args.count, args.file.f_path.dentry.d_name.name }
#attach fexit:vfs_read
unit left() { emitln args.count, probe.result, probe.duration }
#attach usdt:server:web:request, uprobe:libc:open|creat
unit marked() { emitln probe.name, read_string(args[0]), args[1] }
#attach sys_enter_nanosleep
unit sleeping() { emitln args.rqtp.tv_nsec }
#attach profile:hz:99
unit sampled() { emitln cpu.id, task.uid }

#test
unit tracepoints() {
    fire("sched_switch", args: (prev_comm: "cat", next_pid: -3))
    fire("tracepoint:sched:sched_process_exec", args: (filename: "/bin/ls", pid: 4))
    fire("rawtracepoint:sched_wakeup", args: (p: (comm: "sh", in_iowait: 1, real_parent: (pid: 6))))
    assert(emitted() == "cat -3\n/bin/ls 4\nsh 0 1 6")
}
#test
unit functions() {
    reg file = (f_path: (dentry: (d_name: (name: "hosts"))))
    fire("kprobe:vfs_write", args: (file: file, count: 5))
    fire("kprobe:vfs_read", args: (file, 0, 6))
    fire("fexit:vfs_read", args: (count: 7), result: -4, duration: 8)
    assert(emitted() == "kprobe:vfs_write 5 hosts\nkprobe:vfs_read 6 hosts\n7 -4 8")
}
#test
unit programs() {
    fire("usdt:server:web:request", args: ("/index", 200))
    fire("uprobe:libc:creat", args: ("new", -1))
    assert(emitted() == "usdt:server:web:request /index 200\nuprobe:libc:creat new -1")
}
#test
unit others() {
    fire("sys_enter_nanosleep", args: (rqtp: (tv_nsec: 9)))
    fire("profile:hz:99", cpu: 3, task: (uid: 33))
    assert(emitted() == "9\n3 33")
}"#;
    assert_passes(tools, source, &[]);
}

fn mistakes_in_an_event_are_errors(tools: &Tools) {
    let cases = [
        (r#"fire("sys_enter")"#, "an event is of one system call"),
        (r#"fire("kprobe:vfs_*")"#, "an event is at one hook"),
        ("fire(task.name)", "must be a constant"),
        ("fire(result: 1)", "needs a hook first"),
        (r#"fire("sys_enter_read", result: 1)"#, "needs a hook on a return"),
        (r#"fire("sys_enter_read", tsak: (pid: 1))"#, "did you mean `task`?"),
        (r#"fire("sys_enter_read", task: (comm: "x"))"#, "a task has no `comm`"),
        (r#"fire("sys_enter_read", args: (fd: "x"))"#, "`args.fd` cannot be `string`"),
        (r#"fire("sys_enter_read", args: (size: 1))"#, "has no `args.size`"),
        (r#"fire("sys_enter_read", task: (raw: (tgidd: 1)))"#, "has no field `tgidd`"),
        (r#"fire("sys_enter_execve", args: (argv: "ls"))"#, "an array of strings"),
        ("emitln probe.name", "a test reaches a unit on a hook with"),
    ];
    let unit = |(number, (statement, _)): (usize, &(&str, &str))| {
        format!("#test\nunit t{number}() {{ {statement} }}\n")
    };
    let source: String = cases.iter().enumerate().map(unit).collect();
    let outcome = test(tools, &(source + "#test (absent: 1)\nunit configured() {}"), &[]);
    outcome.assert_status(1).assert_stderr_has("`absent` is not a `config`");
    cases.iter().for_each(|(_, complaint)| _ = outcome.assert_stderr_has(complaint));
}
