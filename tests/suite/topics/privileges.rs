//! Tracing as an ordinary user, with the capabilities of the systemd unit and no others.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::architecture::GETPPID_FUNCTION;
use crate::architecture::SYSCALL_ENTRY;
use crate::context::{Kernel, Vm};
use crate::process::{Outcome, Process, run};
use crate::settings::settings;

tests! {
    Kernel: the_unit_s_capabilities_suffice_and_are_needed;
    VmOnly: each_hook_works_or_names_its_remedy, another_user_s_stacks_need_a_capability;
}

const LEAST: &str = "+bpf,+perfmon";
const PARANOIA: &str = "/proc/sys/kernel/perf_event_paranoid";

/// The checkout may lie in a home directory that other users cannot enter.
fn copy_programs(kernel: &Kernel) {
    for name in ["aeonix-load", "workload"] {
        // A copy made by this process could still be open in another test's child, and then would not start.
        run(kernel.command("cp", &[settings().programs().join(name).to_str().unwrap(), "."]))
            .assert_status(0);
    }
    for name in ["", "aeonix-load", "workload"] {
        fs::set_permissions(kernel.path(name), Permissions::from_mode(0o755)).unwrap();
    }
}

/// Runs a program on a command, as `nobody` with these capabilities. `before` is a shell command for root, in a
/// mount namespace of the run's own.
fn trace(kernel: &Kernel, before: &str, capabilities: &str, source: &str) -> Outcome {
    let command = "./workload getppid=3 add=1,2 tick=4 touch=50 spin=100 sleep=1";
    run(as_nobody(kernel, before, capabilities, &["-q", "-e", source, "-c", command]))
}

fn as_nobody(kernel: &Kernel, before: &str, capabilities: &str, loader: &[&str]) -> Command {
    kernel.check_scope(loader);
    let script = format!(
        "{before} && exec $(which setpriv) --reuid 65534 --regid 65534 --clear-groups --no-new-privs \
         --bounding-set -all,{capabilities} --inh-caps {capabilities} --ambient-caps {capabilities} \
         ./aeonix-load \"$@\""
    );
    kernel.command("unshare", &[&["-m", "sh", "-c", &script, "sh"], loader].concat())
}

/// A program that counts the hits of each hook.
fn counting(hooks: &[&str]) -> String {
    format!("#attach {}\nunit hit() {{ count(probe.name) }}", hooks.join(", "))
}

#[track_caller]
fn assert_all_fire(kernel: &Kernel, capabilities: &str, hooks: &[&str]) {
    let outcome = trace(kernel, "true", capabilities, &counting(hooks));
    assert_eq!(outcome.assert_status(0).stdout.lines().count(), hooks.len() + 1, "{outcome}");
}

const IN_PROGRAMS: [&str; 3] =
    ["uprobe:./workload:aeonix_add", "uretprobe:./workload:aeonix_add", "usdt:./workload:aeonix:tick"];

fn the_unit_s_capabilities_suffice_and_are_needed(kernel: &Kernel) {
    let unit = fs::read_to_string(settings().root().join("aeonix-loader/systemd/aeonix@.service")).unwrap();
    for setting in ["AmbientCapabilities", "CapabilityBoundingSet"] {
        assert!(unit.contains(&format!("\n{setting}=CAP_BPF CAP_PERFMON\n")), "{unit}");
    }
    copy_programs(kernel);
    assert_all_fire(kernel, LEAST, &["sys_enter_getppid", "sys_exit_getppid", "sched_switch"]);
    for alone in LEAST.split(',') {
        let outcome = trace(kernel, "true", alone, "emitln 1");
        outcome.assert_status(1).assert_stderr_has("with CAP_BPF and CAP_PERFMON");
    }
}

/// Puts the VM's setting back.
struct Paranoia(String);

impl Paranoia {
    fn keep() -> Paranoia {
        Paranoia(fs::read_to_string(PARANOIA).unwrap())
    }
}

impl Drop for Paranoia {
    fn drop(&mut self) {
        fs::write(PARANOIA, &self.0).unwrap();
    }
}

fn each_hook_works_or_names_its_remedy(vm: &Vm) {
    const LOWER_IT: &str = "sysctl kernel.perf_event_paranoid=2";
    const MOUNT: &str = "mount -t tracefs none /sys/kernel/tracing";
    const FIELDS: &str = "#attach sched_switch\nunit hit() { count(args.prev_comm) }";
    const STACKS: &str = "#attach sys_enter_getppid\nunit hit() { count(task.kstack, task.ustack) }";
    copy_programs(vm);
    let shares_uprobes = !fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.");
    let _first = Paranoia::keep();

    fs::write(PARANOIA, "3").unwrap();
    let [fentry, fexit, kprobe, kretprobe] =
        ["fentry", "fexit", "kprobe", "kretprobe"].map(|kind| format!("{kind}:{GETPPID_FUNCTION}"));
    let mut hooks = vec!["sys_enter_getppid", "sched_switch", &fentry, &fexit];
    hooks.extend(IN_PROGRAMS.iter().filter(|_| shares_uprobes));
    assert_all_fire(vm, LEAST, &hooks);
    for source in [&counting(&[&kprobe]), STACKS] {
        trace(vm, "true", LEAST, source).assert_status(1).assert_stderr_has(LOWER_IT);
    }

    fs::write(PARANOIA, "2").unwrap();
    let hooks = [&*kprobe, &kretprobe, "profile:hz:499", "software:page-faults"];
    assert_all_fire(vm, LEAST, &hooks);
    if !shares_uprobes {
        let outcome = trace(vm, "true", LEAST, &counting(&IN_PROGRAMS));
        outcome.assert_status(1).assert_stderr_has("keeps uprobes for administrators; add CAP_SYS_ADMIN");
        assert_all_fire(vm, "+sys_admin", &IN_PROGRAMS);
    }
    trace(vm, MOUNT, LEAST, FIELDS).assert_status(1).assert_stderr_has("add CAP_DAC_READ_SEARCH");
    let outcome = trace(
        vm,
        MOUNT,
        &format!("{LEAST},+dac_read_search,+syslog"),
        &format!("{FIELDS}\n{}", STACKS.replace("hit", "other")),
    );
    outcome.assert_status(0).assert_stdout_has(SYSCALL_ENTRY).assert_stdout_has("workload::calls::call");
    outcome.assert_stdout_has("count(args.prev_comm):\n  workload");
}

fn another_user_s_stacks_need_a_capability(vm: &Vm) {
    copy_programs(vm);
    let _first = Paranoia::keep();
    fs::write(PARANOIA, "2").unwrap();
    let stacks = |capabilities: &str| {
        let mut target = Process::start(vm.command("./workload", &["pid", "wait", "getppid=1", "wait"]));
        let arguments =
            ["-p", &target.next_line(), "-a", "sys_enter_getppid", "-e", "emitln task.ustack\nstop()"];
        let mut loader = Process::start(as_nobody(vm, "true", capabilities, &arguments));
        loader.wait_ready();
        target.send_line("");
        loader.finish()
    };
    stacks(LEAST).assert_status(0).assert_stderr_has("takes CAP_SYS_PTRACE");
    stacks(&format!("{LEAST},+sys_ptrace")).assert_no_complaint().assert_stdout_has("workload::calls::call");
}
