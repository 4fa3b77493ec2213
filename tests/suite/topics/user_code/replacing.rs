//! A traced file that changes is traced anew.

use std::fs;

use super::program;
use crate::context::{Kernel, Vm};
use crate::process::{Process, Signal, run};

tests! {
    Kernel: a_replaced_file_is_traced_beside_the_old, a_file_without_the_function_is_reported;
    VmOnly: an_overwritten_file_keeps_no_old_breakpoint;
}

const TRACED_AGAIN: &str = "has changed, and is traced again";

fn source(calls: &str) -> String {
    format!("#attach uretprobe:{calls}:chooses\nunit left() {{ count() }}")
}

fn a_replaced_file_is_traced_beside_the_old(kernel: &Kernel) {
    // Copying a program rewrites its libraries, which must not be running by then.
    let (calls, successor) = (program(kernel, "calls"), program(kernel, "calls-plain"));
    let command = format!("sh -c '{calls} show wait cases; {calls} cases'");
    let mut loader = Process::start(kernel.loader(&["-e", &source(&calls), "-c", &command]));
    loader.next_line();
    fs::rename(successor, &calls).unwrap();
    loader.wait_stderr(TRACED_AGAIN);
    loader.send_line("");
    loader.finish().assert_status(0).assert_stdout_has("count(): 14\n");
}

fn a_file_without_the_function_is_reported(kernel: &Kernel) {
    let calls = program(kernel, "calls");
    let mut loader =
        Process::start(kernel.loader(&["-e", &source(&calls), "-c", &format!("{calls} show wait cases")]));
    loader.next_line();
    fs::rename(kernel.path("libother.so"), &calls).unwrap();
    loader.wait_stderr("is no longer traced");
    loader.send_line("");
    loader
        .finish()
        .assert_status(0)
        .assert_stdout_has("count(): 7\n")
        .assert_stderr_has("has no function `chooses`");
}

/// The new content runs at once, and would meet the old breakpoints inside its instructions.
fn an_overwritten_file_keeps_no_old_breakpoint(vm: &Vm) {
    let (calls, other) = (program(vm, "calls"), fs::read(program(vm, "calls-plain")).unwrap());
    let wide = format!("{}\n#attach uprobe:{calls}:jumps_*\nunit entered() {{ sum(0) }}", source(&calls));
    let mut loader = Process::start(vm.loader(&["-e", &wide]));
    loader.wait_ready();
    fs::write(&calls, other).unwrap();
    run(vm.command(&calls, &["shapes", "copies", "deep", "leaving", "libc"])).assert_status(0);
    loader.wait_stderr(TRACED_AGAIN);
    run(vm.command(&calls, &["cases"])).assert_status(0);
    loader.signal(Signal::INT);
    loader.finish().assert_status(0).assert_stdout_has("count(): 7\n");
}
