//! Hooks on accesses to memory.

use super::tools::shell;
use crate::context::Vm;
use crate::process::{Process, Signal};
use crate::worker;

tests! {
    VmOnly: a_kernel_variable_is_watched, a_variable_of_a_program_is_watched;
    OneVm: what_cannot_be_watched_is_refused;
}

/// Setting it to the value that it has is a write all the same.
fn a_kernel_variable_is_watched(vm: &Vm) {
    let write = "sh -c 'value=$(cat $0); for i in 1 2 3; do echo $value > $0; done' /proc/sys/kernel/panic";
    let outcome =
        worker::load(vm, &["-a", "watchpoint:panic_timeout:4:w", "-e", "emitln task.name", "-c", write]);
    // arm64 steps over the access, and reports it again if an interrupt comes first.
    let hits = if crate::architecture::IS_ARM { outcome.stdout.lines().count().max(3) } else { 3 };
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&vec!["sh"; hits]);
}

/// bash keeps `$?` there.
fn a_variable_of_a_program_is_watched(vm: &Vm) {
    let script = "echo started; read; (exit 41); (exit 42); echo done; read";
    let mut bash = Process::start(vm.command("bash", &["--norc", "-c", script]));
    bash.wait_stdout("started");
    let (hook, pid) = ("watchpoint:last_command_exit_value:4:w", bash.id().to_string());
    let source = format!("guard task.pid == {pid} {{ emitln task.name }}");
    let mut loader = Process::start(vm.loader(&["-a", hook, "-e", &source, "-p", &pid]));
    loader.wait_ready();
    shell(vm, "bash --norc -c '(exit 43); true'");
    bash.send_line("");
    bash.wait_stdout("done");
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    outcome.assert_status(0).assert_no_complaint();
    assert!(outcome.stdout.lines().filter(|line| *line == "bash").count() >= 2, "{outcome}");
}

fn what_cannot_be_watched_is_refused(vm: &Vm) {
    for (hook, reason) in [
        ("watchpoint:0x1000:8:w", "say in which, with -p or -c"),
        ("watchpoint:no_such_symbol:8:w", "no symbol `no_such_symbol`"),
        #[cfg(target_arch = "x86_64")]
        ("watchpoint:panic_timeout:4:r", "write `rw`"),
        ("watchpoint:panic_timeout:3:w", "1, 2, 4 or 8"),
    ] {
        worker::load(vm, &["-a", hook, "-e", "count()"]).assert_status(1).assert_stderr_has(reason);
    }
}
