//! Functions on which the kernel puts no trampoline.

use crate::context::Vm;
use crate::preemption::Voluntary;
use crate::worker;

tests! {
    VmOnly: a_refusal_gives_the_reason_and_another_hook;
}

/// A kernel that preempts has kprobes stand in, and they take these functions.
fn a_refusal_gives_the_reason_and_another_hook(vm: &Vm) {
    let trampolines = Voluntary::begin();
    for (hook, reason, remedy) in [
        ("fexit:current_time", "returns a struct", "`kretprobe:current_time`"),
        ("fentry:seq_printf", "a variable number of arguments", "`kprobe:seq_printf`"),
    ] {
        let outcome = worker::load(vm, &["-a", hook, "-e", "count()", "-c", "true"]);
        match trampolines {
            Some(_) => outcome.assert_status(1).assert_stderr_has(reason).assert_stderr_has(remedy),
            None => outcome.assert_status(0),
        };
    }
}
