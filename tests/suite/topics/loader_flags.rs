//! `--list`, `--tools`, `--tool`, `--doctor` and `--user`, and what the loader says about wildcards.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::context::{Kernel, Vm};
use crate::files::sources;
use crate::preemption::Voluntary;
use crate::process::{Process, run};
use crate::worker;

tests! {
    Kernel: hooks_are_listed_with_their_arguments, another_user_acts_for_the_program;
    VmOnly: every_example_is_a_tool,
        every_kind_is_listed_and_can_be_attached, the_doctor_knows_the_vm, untraceable_functions_are_skipped,
        a_module_takes_a_trampoline, many_uprobes_keep_their_names;
}

fn every_example_is_a_tool(kernel: &Vm) {
    let listed = worker::load(kernel, &["--tools"]);
    let names: Vec<_> =
        listed.assert_status(0).stdout.lines().filter_map(|line| line.split(' ').next()).collect();
    let examples = sources("examples");
    let tools =
        examples.iter().filter(|(_, path)| path.parent().is_some_and(|folder| folder.ends_with("examples")));
    let mut expected: Vec<_> = tools.filter_map(|(_, path)| path.file_stem()?.to_str()).collect();
    expected.sort_unstable();
    assert_eq!(names, expected);

    worker::load(kernel, &["--tool", "summary", "-c", "workload print=a"])
        .assert_status(0)
        .assert_stdout_has("writes");
    worker::load(kernel, &["--tool", "sumary", "-c", "workload"])
        .assert_status(2)
        .assert_stderr_has("`summary`");
}

fn hooks_are_listed_with_their_arguments(kernel: &Kernel) {
    let list = |pattern| worker::load(kernel, &["--list", pattern, "-v"]);
    list("sys_exit_chdir").assert_stdout(&[
        "sys_exit_chdir",
        "    args.filename: string",
        "    probe.result: int",
    ]);
    list("rawtracepoint:sched_process_exe*")
        .assert_stdout_has("rawtracepoint:sched_process_exec\n    args.p: *kernel.task_struct\n");
    list("sched:sched_switch")
        .assert_stdout_has("tracepoint:sched:sched_switch\n")
        .assert_stdout_has("args.next_pid: i32");
    list("fexit:vfs_read")
        .assert_stdout_has("    args.count: u64\n")
        .assert_stdout_has("    probe.result: int\n");
    list("uprobe:libc:getpp*").assert_stdout(&["uprobe:libc:getppid"]);
    list("usdt:workload").assert_stdout_has("usdt:workload:aeonix:tick\n    args[0]");
    list("sys_enter_nothing").assert_status(1).assert_stderr_has("no hook matches");
}

fn another_user_acts_for_the_program(kernel: &Kernel) {
    fs::set_permissions(kernel.directory(), Permissions::from_mode(0o777)).unwrap();
    fs::set_permissions(kernel.write("secret", ""), Permissions::from_mode(0o660)).unwrap();
    let source = "#attach sys_enter_getppid\nunit hit() { emitln task.uid }\n\
                  #final\nunit last() { emitln syscall.open(\"secret\"); spawn \"touch spawned\" }";
    let outcome = run(kernel.loader(&["-e", source, "--user", "nobody", "-c", "sh -c 'echo $USER >name'"]));
    outcome.assert_status(0).assert_stdout(&["65534", "-13"]);
    assert_eq!(fs::read_to_string(kernel.path("name")).unwrap(), "nobody\n");
    let spawned = fs::metadata(kernel.path("spawned")).unwrap();
    assert_eq!((spawned.uid(), spawned.gid()), (65534, 65534));

    worker::load(kernel, &["-e", "emitln 1", "--user", "no-such-user"])
        .assert_status(1)
        .assert_stderr_has("no such user");
}

fn every_kind_is_listed_and_can_be_attached(vm: &Vm) {
    let outcome = worker::load(vm, &["--list", "*shmem_statfs"]);
    outcome.assert_no_complaint().assert_stdout(&["fentry:shmem_statfs", "kprobe:shmem_statfs"]);
    let patterns =
        ["tracepoint:*wakeup_new", "rawtracepoint:*wakeup_new", "software:page-faults", "profile:*"];
    let listed =
        patterns.map(|pattern| worker::load(vm, &["--list", pattern]).stdout).concat() + &outcome.stdout;
    assert_eq!(listed.lines().count(), 6, "{listed}");
    let hooks = listed.lines().collect::<Vec<_>>().join(",");
    worker::load(vm, &["-a", &hooks, "-e", "count()", "-c", "workload"])
        .assert_status(0)
        .assert_no_complaint();
}

fn the_doctor_knows_the_vm(vm: &Vm) {
    let outcome = worker::load(vm, &["--doctor"]);
    for subject in [
        "loading programs",
        "tracepoint fields",
        "fentry, fexit",
        "kprobes",
        "uprobes",
        "profile",
        "kernel symbols",
    ] {
        outcome.assert_status(0).assert_stdout_has(&format!("yes  {subject}"));
    }
    outcome
        .assert_stdout_has("no   hardware events")
        .assert_stdout_has("help: give the virtual machine a PMU");
    let is_old = outcome.stdout.contains("Linux 6.1.");
    outcome.assert_stdout_has(if is_old {
        "no   quick uprobe wildcards"
    } else {
        "yes  quick uprobe wildcards"
    });
}

/// The kernel keeps kprobes out of the first of these, which it calls on entering a breakpoint.
fn untraceable_functions_are_skipped(vm: &Vm) {
    let load =
        |hook: &str| worker::load(vm, &["-a", hook, "-e", "count(probe.name)", "-c", "workload getsid=3"]);
    let handler = if crate::architecture::IS_ARM { "kprobe:el1h_64_sync_handler" } else { "kprobe:exc_int3" };
    let pattern = format!("{}*", &handler[..handler.len() - 1]);
    load(handler).assert_status(1).assert_stderr_has("does not allow this function to be traced");
    load(&pattern).assert_status(1).assert_stderr_has("nothing that it matches can be traced");
    // Of these, one is run only while booting.
    let outcome = load("kprobe:pid_*r*");
    outcome.assert_status(0).assert_stderr_has("warning: skipped: cannot attach `kprobe:pid_idr_init`");
    outcome.assert_stdout_has("kprobe:pid_vnr");
}

fn a_module_takes_a_trampoline(vm: &Vm) {
    let _trampolines = Voluntary::begin();
    let source = "#attach fexit:vring_interrupt\nunit done() { count(probe.name) }";
    let mut loader = Process::start(vm.loader(&["-e", source]));
    loader.wait_ready();
    run(vm.command("dd", &["if=/dev/vda", "of=/dev/null", "bs=4096", "count=1", "iflag=direct"]))
        .assert_status(0);
    loader.signal(crate::process::Signal::INT);
    loader.finish().assert_status(0).assert_stdout_has("fexit:vring_interrupt");
}

/// There are enough of them for one shared link, where the kernel has that.
fn many_uprobes_keep_their_names(vm: &Vm) {
    let source = "#attach uretprobe:libc:getp*, uretprobe:workload:aeonix_*\n\
                  unit left() { guard probe.duration > 0 { count(probe.name) } }";
    let outcome = worker::load(vm, &["-e", source, "-c", "workload pid nested"]);
    outcome
        .assert_status(0)
        .assert_stdout_has("uretprobe:libc:getpid")
        .assert_stdout_has("uretprobe:workload:aeonix_");
}
