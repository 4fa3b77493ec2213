//! The short ways to say things on the command line.

use crate::context::{Kernel, Tools};
use crate::process::{Process, run};
use crate::worker;

tests! {
    Anywhere: local_time_follows_the_zone;
    Kernel: several_processes_are_traced, local_time_is_the_same_on_a_hook, a_signal_needs_unsafe;
    OneKernel: configs_come_from_words_and_files, help_describes_a_program, types_are_listed,
        a_command_follows_two_dashes;
}

const CONFIGURED: &str = r#"// Greets a port.
config port = 80  // the port to greet
config name = "none"
config slow = 1ms
emitln port, name, slow
"#;

fn configs_come_from_words_and_files(kernel: &Kernel) {
    let source = kernel.write("probe.ax", CONFIGURED);
    let file = kernel.write("set.toml", "port = 1\nname = \"a b\"\nslow = \"2ms\"\n");
    worker::load(kernel, &[&source, "port=443"]).assert_stdout(&["443 none 1000000"]);
    worker::load(kernel, &[&source, "--config", &file, "port=2"]).assert_stdout(&["2 a b 2000000"]);
    for (content, reason) in
        [("prot = 1", "did you mean `port`"), ("port = ", "set.toml"), ("port = [1]", "port")]
    {
        kernel.write("set.toml", content);
        let outcome = worker::load(kernel, &[&source, "--config", &file]);
        assert!(outcome.stderr.contains(reason) && outcome.stdout.is_empty(), "{outcome}");
    }
}

fn help_describes_a_program(kernel: &Kernel) {
    let outcome = run(kernel.loader(&[&kernel.write("probe.ax", CONFIGURED), "--help"]));
    outcome.assert_status(0).assert_stdout_has("Greets a port.").assert_stdout_has("the port to greet");
    let outcome = run(kernel.loader(&["--tool", "fsslower", "-c", "true", "--help"]));
    outcome.assert_status(0).assert_stdout_has("on any file system").assert_stdout_has("min");
}

fn types_are_listed(kernel: &Kernel) {
    for (pattern, expected) in
        [("struct list_head", "prev"), ("enum pid_type", "PIDTYPE_TGID"), ("union sigval", "sival_ptr")]
    {
        worker::load(kernel, &["-l", pattern]).assert_status(0).assert_stdout_has(expected);
    }
    worker::load(kernel, &["--list", "struct list_haed"]).assert_status(1).assert_stderr_has("list_head");
}

fn a_command_follows_two_dashes(kernel: &Kernel) {
    let outcome = run(kernel.loader(&[
        "-a",
        "sys_enter_getppid",
        "-e",
        "count()",
        "--",
        "workload",
        "print=a  b",
        "getppid=3",
    ]));
    outcome.assert_status(0).assert_stdout(&["a  b", "count(): 3"]);
}

fn several_processes_are_traced(kernel: &Kernel) {
    let mut processes = ["1", "20", "300", "4000"].map(|calls| {
        Process::start(kernel.command("workload", &["pid", "wait", "child", &format!("getppid={calls}")]))
    });
    let [first, second, third, _] = processes.each_mut().map(Process::next_line);
    let scope = ["-p", &format!("{first},{second}"), "-p", &third];
    let mut loader =
        Process::start(kernel.loader(&[&["-a", "sys_enter_getppid", "-e", "count()"][..], &scope].concat()));
    loader.wait_ready();
    for mut process in processes.into_iter().rev() {
        process.send_line("");
        process.finish().assert_status(0);
    }
    loader.finish().assert_status(0).assert_stdout(&["count(): 321"]);
}

/// The last second of winter time in 2026, and the first of summer time.
const AROUND_A_CHANGE: &str = r#"link clock
loop wall in [1_774_745_999s, 1_774_746_000s] {
    emitln clock.local(wall + 7ms), clock.format(wall + 7ms, "%a %e %b %F %T.%3f %Z %z 100%%")
}"#;
const ZONE: &str = "CET-1CEST,M3.5.0,M10.5.0/3";
const IN_THAT_ZONE: [&str; 2] = [
    "01:59:59.007 Sun 29 Mar 2026-03-29 01:59:59.007 CET +0100 100%",
    "03:00:00.007 Sun 29 Mar 2026-03-29 03:00:00.007 CEST +0200 100%",
];

fn local_time_follows_the_zone(tools: &Tools) {
    let mut command = tools.command("aeonix-bpf", &["run", &tools.write("probe.ax", AROUND_A_CHANGE)]);
    command.env("TZ", ZONE);
    run(command).assert_status(0).assert_stdout(&IN_THAT_ZONE);
}

fn local_time_is_the_same_on_a_hook(kernel: &Kernel) {
    let mut command =
        kernel.loader(&["-a", "sys_enter_getppid", "-e", AROUND_A_CHANGE, "-c", "workload getppid=1"]);
    command.env("TZ", ZONE);
    run(command).assert_status(0).assert_stdout(&IN_THAT_ZONE);
}

fn a_signal_needs_unsafe(kernel: &Kernel) {
    let outcome =
        worker::load(kernel, &["-a", "sys_enter_getppid", "-e", "send_signal(9)", "-c", "workload pid"]);
    outcome.assert_status(1).assert_stderr_has("--unsafe").assert_stdout(&[""; 0]);
}
