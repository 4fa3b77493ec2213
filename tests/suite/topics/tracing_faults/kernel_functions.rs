//! What the name of a kernel function covers, and the functions that no hook may be on.

use std::fs;

use crate::architecture::GETPPID_FUNCTION;
use crate::architecture::IS_ARM;
use crate::context::Vm;
use crate::preemption::Voluntary;
use crate::process::{Process, run};
use crate::worker;

tests! {
    VmOnly: a_name_covers_all_functions_that_have_it, a_name_covers_the_compilers_copies,
        what_a_trampoline_runs_itself_is_refused, printing_under_the_buffers_lock_is_refused;
    OneVm: a_wildcard_leaves_fragile_functions_out;
}

/// Reading the list of symbols calls one of the functions named `s_next` once for each line.
fn a_name_covers_all_functions_that_have_it(vm: &Vm) {
    let _voluntary = Voluntary::begin();
    let symbols = fs::read_to_string("/proc/kallsyms").unwrap();
    assert!(symbols.matches(" s_next\n").count() > 1);
    let source = "#attach kprobe:s_next, kretprobe:s_next, fentry:s_next, fexit:s_next\nunit hit() { count(probe.name) }";
    let outcome = worker::load(vm, &["-e", source, "--strict", "-c", "head -n 50 /proc/kallsyms"]);
    let count = |line: &str| line.split_once(":s_next ")?.1.trim().parse::<u32>().ok();
    let counts: Vec<_> = outcome.assert_status(0).stdout.lines().filter_map(count).collect();
    assert!(counts.len() == 4 && counts.iter().all(|&each| each >= 50 && each == counts[0]), "{outcome}");
}

/// Debian's kernels have this function only as `finish_task_switch.isra.0`.
fn a_name_covers_the_compilers_copies(vm: &Vm) {
    let source =
        "#attach kprobe:finish_task_switch, fentry:finish_task_switch\nunit hit() { count(probe.name) }";
    let outcome = worker::load(vm, &["-e", source, "-c", "workload sleep=5 sleep=5 sleep=5"]);
    let count = |line: &str| line.split_once(":finish_task_switch ")?.1.trim().parse::<u32>().ok();
    let counts: Vec<_> = outcome.assert_status(0).stdout.lines().filter_map(count).collect();
    assert!(counts.len() == 2 && counts[0] >= 3 && counts[0] == counts[1], "{outcome}");

    let outcome =
        worker::load(vm, &["-a", "kprobe:finish_task_switch", "-e", "count(args[0])", "-c", "workload"]);
    outcome.assert_status(1).assert_stderr_has("`finish_task_switch.isra.0` may take other arguments");
}

fn what_a_trampoline_runs_itself_is_refused(vm: &Vm) {
    let _voluntary = Voluntary::begin();
    let hook =
        if crate::preemption::is_possible() { "fentry:__rcu_read_lock" } else { "fentry:migrate_disable" };
    let outcome = worker::load(vm, &["-a", hook, "-e", "count()", "-c", "workload"]);
    outcome.assert_status(1).assert_stderr_has("the kernel would recurse until it hangs");

    let hooks = &format!("fexit:__rcu_read_*|migrate_*able|*raise_softirq_irqoff|{GETPPID_FUNCTION}");
    let source = &format!("guard probe.name == \"fexit:{GETPPID_FUNCTION}\" {{ count() }}");
    let outcome = worker::load(vm, &["-a", hooks, "-e", source, "-c", "workload getppid=7 sleep=50"]);
    outcome.assert_status(0).assert_stdout(&["count(): 7"]).assert_stderr_has("would recurse");
}

fn a_wildcard_leaves_fragile_functions_out(vm: &Vm) {
    for kind in ["kprobe", "fentry"] {
        let load = |pattern: &str| {
            let hooks = &format!("{kind}:{pattern}|{GETPPID_FUNCTION}");
            worker::load(vm, &["-a", hooks, "-e", "count(probe.name)", "-c", "workload getppid=7"])
        };
        let skipped = &format!("`{kind}:rcu_barrier`: a hook there can upset the kernel");
        load("*cu_barrier").assert_status(0).assert_stderr_has(skipped);
        for pattern in ["rcu_barrier", "rcu_*rrier"] {
            let outcome = load(pattern);
            assert!(!outcome.assert_status(0).stderr.contains(skipped), "{outcome}");
        }
    }
}

fn printing_under_the_buffers_lock_is_refused(vm: &Vm) {
    // arm64 inlines the unlocking.
    let hook = if IS_ARM { "contention_begin" } else { "kprobe:_raw_spin_unlock_irqrestore" };
    let source = format!(
        "#attach sys_enter_getppid\nunit called() {{ emitln \"called\" }}\n\
                  #attach {hook}\nunit unlocked() {{ guard task.name == \"x\" {{ emitln 1 }} }}"
    );
    let arguments = ["-e", &source, "-c", "workload name=x getppid=1 name=y"];
    let notices_deadlocks =
        fs::read_to_string("/proc/kallsyms").unwrap().contains(" resilient_queued_spin_lock_slowpath");
    if notices_deadlocks {
        worker::load(vm, &arguments).assert_status(0).assert_stdout_has("called");
    } else {
        worker::load(vm, &arguments)
            .assert_status(1)
            .assert_stderr_has("printing there would hang this kernel");
    }

    // Alone, such a hook cannot meet itself.
    let _contenders = IS_ARM.then(|| {
        // The two ends of a pipe vie for its mutex.
        run(vm.command("mkfifo", &["pipe"])).assert_status(0);
        [["if=/dev/zero", "of=pipe", "bs=1M"], ["if=pipe", "of=/dev/null", "bs=1k"]]
            .map(|words| Process::start(vm.command("dd", &words)))
    });
    let alone = ["-a", hook, "-e", "emitln 1; stop()"];
    worker::load(vm, &alone).assert_status(0).assert_stdout_has("1");
}
