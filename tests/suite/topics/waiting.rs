//! A host call that blocks holds up its own unit and nothing else.

use super::losses::{COUNTED_LINES, assert_all_accounted_for};
use crate::architecture::GETPPID;
use crate::context::Kernel;
use crate::process::{Process, Signal, run};
use crate::worker;

tests! {
    OneKernel: a_prompt_shows_before_a_read, events_flow_while_main_waits, a_signal_ends_a_waiting_unit,
        the_duration_ends_a_waiting_init, a_waiting_final_is_given_up, the_loaders_descriptors_are_out_of_reach;
}

/// An expression that waits for ever, since nothing writes to the FIFO.
fn blocked_call(kernel: &Kernel) -> String {
    let path = kernel.path("fifo");
    run(kernel.command("mkfifo", &[&path])).assert_status(0);
    format!("syscall.open(\"{path}\")")
}

fn a_prompt_shows_before_a_read(kernel: &Kernel) {
    let source = "emitln \"name?\"\nstate name = \"\"\nsyscall.read(0, name, 3)\nemitln \"thanks\", name";
    let mut loader = Process::start(kernel.loader(&["-e", source]));
    loader.wait_stdout("name?\n");
    loader.send_line("you");
    loader.wait_stdout("thanks you\n");
    loader.finish().assert_status(0);
}

fn events_flow_while_main_waits(kernel: &Kernel) {
    let source = format!("{COUNTED_LINES}\nunit main() {{ emitln {} }}", blocked_call(kernel));
    let mut loader = Process::start(kernel.loader(&["-e", &source, "-c", "workload getppid=3 wait"]));
    loader.wait_stdout(&format!("call {GETPPID}\n").repeat(3));
    assert_eq!(assert_all_accounted_for(loader.finish().assert_status(0)), 3);
}

fn a_signal_ends_a_waiting_unit(kernel: &Kernel) {
    let main = format!("unit main() {{ emitln \"before\"; emitln {} }}", blocked_call(kernel));
    let mut loader =
        Process::start(kernel.loader(&["-e", &format!("{main}\n#final\nunit last() {{ emitln \"end\" }}")]));
    loader.wait_stdout("before");
    loader.signal(Signal::INT);
    loader.finish().assert_status(0).assert_stdout(&["before", "end"]).assert_no_complaint();
}

fn the_duration_ends_a_waiting_init(kernel: &Kernel) {
    let source =
        format!("#init\nunit first() {{ emitln {} }}\nunit main() {{ emitln 1 }}", blocked_call(kernel));
    let outcome = run(kernel.loader(&["-e", &source, "--duration", "100ms"]));
    assert_eq!(outcome.assert_status(0).stdout, "");
}

fn a_waiting_final_is_given_up(kernel: &Kernel) {
    let last =
        format!("#final\nunit last() {{ n += 1; emitln \"before\"\nemitln {} }}", blocked_call(kernel));
    let mut loader = Process::start(kernel.loader(&["-e", &format!("expose state n = 0\n{last}")]));
    loader.wait_stdout("before");
    loader.signal(Signal::TERM);
    loader
        .finish()
        .assert_status(1)
        .assert_stdout(&["before", "n: 1"])
        .assert_stderr_has("-e:4: error: gave up");
}

fn the_loaders_descriptors_are_out_of_reach(kernel: &Kernel) {
    let source = "state n = 0\nstate closed = 0\n\
                  loop n < 64 { guard syscall.close(n) == 0 { closed += 1 }; n += 1 }\n\
                  emitln closed, syscall.open(\"/dev/null\")";
    worker::load(kernel, &["-e", source]).assert_stdout(&["3 3"]).assert_status(0);
}
