//! Under a scope, only its own processes get breakpoints, and each of their hits counts.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use super::{program, trace};
use crate::context::{Kernel, Vm};
use crate::process::{Process, Signal, run};

tests! {
    Kernel: a_command_spares_bystanders, a_process_spares_bystanders, a_wide_wildcard_follows_children;
    VmOnly: an_unscoped_unit_sees_bystanders, a_set_user_id_program_stays_traced, nothing_stays_defined,
        fewer_rights_count_as_exactly, a_pid_namespace_changes_nothing, a_cpu_that_comes_back_is_followed;
}

const BOTH: &str = "#attach uprobe:@:inner\nunit entered() { count() }\n\
                    #attach usdt:@:calls:marker\nunit passed() { sum(1) }";
const UNTOUCHED: &str = "breakpoint 0, semaphore 0";
const TOUCHED: &str = "breakpoint 1, semaphore 1";

/// One bystander runs before the trace starts, and another starts during it.
fn spares_bystanders(
    kernel: &Kernel,
    calls: &str,
    scope: &[&str],
    release: impl FnOnce(&mut Process),
) -> String {
    let mut early = Process::start(kernel.command(calls, &["show", "wait", "show", "hit"]));
    early.next_line();
    let mut loader = Process::start(kernel.loader(&[&["-e", &BOTH.replace('@', calls)], scope].concat()));
    loader.wait_ready();
    run(kernel.command(calls, &["show", "hit"])).assert_status(0).assert_stdout(&[UNTOUCHED]);
    early.send_line("");
    assert_eq!(early.next_line(), UNTOUCHED);
    release(&mut loader);
    let outcome = loader.finish();
    outcome.assert_status(0).assert_stdout_has("count(): 41\n").assert_stdout_has("sum(1): 41\n");
    outcome.stdout
}

fn a_command_spares_bystanders(kernel: &Kernel) {
    let calls = program(kernel, "calls");
    let scope = ["-c", &format!("{calls} wait show family")];
    assert!(spares_bystanders(kernel, &calls, &scope, |loader| loader.send_line("")).contains(TOUCHED));
}

fn a_process_spares_bystanders(kernel: &Kernel) {
    let calls = program(kernel, "calls");
    let mut traced = Process::start(kernel.command(&calls, &["show", "wait", "show", "family"]));
    traced.next_line();
    spares_bystanders(kernel, &calls, &["-p", &traced.id().to_string()], |_| {
        traced.send_line("");
        assert_eq!(traced.next_line(), TOUCHED);
    });
}

fn a_wide_wildcard_follows_children(kernel: &Kernel) {
    let source =
        "#attach uretprobe:@:*\nunit left() { guard probe.name == \"uretprobe:@:inner\" { count() } }";
    trace(kernel, "calls", "family", source, &[]).assert_status(0).assert_stdout(&["count(): 41"]);
}

fn an_unscoped_unit_sees_bystanders(vm: &Vm) {
    let calls = program(vm, "calls");
    let source = format!(
        "#attach uprobe:{calls}:inner\nunit mine() {{ count() }}\n\
         #unscoped\n#attach uprobe:{calls}:middle\nunit any() {{ sum(1) }}"
    );
    let mut loader = Process::start(vm.loader(&["-e", &source, "-c", &format!("{calls} wait nested")]));
    loader.wait_ready();
    run(vm.command(&calls, &["show", "nested"])).assert_status(0).assert_stdout(&[UNTOUCHED]);
    loader.send_line("");
    loader.finish().assert_status(0).assert_stdout_has("count(): 1\n").assert_stdout_has("sum(1): 2\n");
}

/// The kernel takes all perf events from it.
fn a_set_user_id_program_stays_traced(vm: &Vm) {
    let calls = program(vm, "calls");
    // Such a program looks for libraries only in the usual places.
    fs::create_dir_all("/usr/lib").unwrap();
    fs::copy(vm.path("libcalls.so"), "/usr/lib/libcalls.so").unwrap();
    chown(&calls, None, Some(65534)).unwrap();
    fs::set_permissions(&calls, fs::Permissions::from_mode(0o2755)).unwrap();
    let mut loader = Process::start(vm.loader(&[
        "-e",
        &BOTH.replace('@', &calls),
        "-c",
        &format!("{calls} show wait hit"),
    ]));
    loader.next_line();
    loader.wait_stderr("after the start of a set-user-id program");
    loader.send_line("");
    loader.finish().assert_status(0).assert_stdout_has("count(): 1\n").assert_stdout_has("sum(1): 1\n");
    fs::remove_file("/usr/lib/libcalls.so").unwrap();
}

/// A loader that is killed leaves its definitions in tracefs, without effect, for the next one to remove.
fn nothing_stays_defined(vm: &Vm) {
    let defined = || {
        let script = "mount -t tracefs none /sys/kernel/tracing && cat /sys/kernel/tracing/uprobe_events";
        run(vm.command("unshare", &["-m", "sh", "-c", script])).assert_status(0).stdout.lines().count()
    };
    let calls = program(vm, "calls");
    let mut traced = Process::start(vm.command(&calls, &["show", "wait", "show"]));
    traced.next_line();
    let source = format!("#attach uprobe:{calls}:inner|middle\nunit hit() {{ count() }}");
    let mut loader = Process::start(vm.loader(&["-e", &source, "-p", &traced.id().to_string()]));
    loader.wait_ready();
    loader.signal(Signal::KILL);
    loader.wait_exit();
    traced.send_line("");
    assert_eq!((traced.next_line().as_str(), defined() > 0), (UNTOUCHED, true));

    run(vm.loader(&["-e", &source, "-c", &format!("{calls} nested")]))
        .assert_status(0)
        .assert_stdout(&["count(): 2"]);
    assert_eq!((defined(), Path::new("/run/aeonix-uprobes").read_dir().unwrap().count()), (0, 0));
}

fn fewer_rights_count_as_exactly(vm: &Vm) {
    let calls = program(vm, "calls");
    let (source, command) = (BOTH.replace('@', &calls), format!("{calls} family"));
    let words =
        ["--bounding-set=-sys_admin", "--inh-caps=-all", "aeonix-load", "-e", &source, "-c", &command];
    let outcome = run(vm.command("setpriv", &words));
    // Such a kernel has no uprobe at all for these rights.
    if fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.") {
        outcome.assert_status(1).assert_stderr_has("CAP_SYS_ADMIN");
    } else {
        outcome
            .assert_status(0)
            .assert_stdout_has("count(): 41\n")
            .assert_stderr_has("also stop other processes");
    }
}

fn a_pid_namespace_changes_nothing(vm: &Vm) {
    let calls = program(vm, "calls");
    let source =
        format!("#attach uretprobe:{calls}:inner\nunit left() {{ guard probe.duration > 0 {{ count() }} }}");
    let words = ["-p", "-f", "aeonix-load", "-e", &source, "-c", &format!("{calls} family")];
    run(vm.command("unshare", &words)).assert_status(0).assert_stdout(&["count(): 41"]);
}

/// `family` stays on the CPU that it starts on, and before Linux 6.12 each of its forks must be seen there.
fn a_cpu_that_comes_back_is_followed(vm: &Vm) {
    let cycle = "for state in 0 1; do echo $state > /sys/devices/system/cpu/cpu1/online; done; sleep 1";
    let calls = program(vm, "calls");
    let command = format!("sh -c '{cycle}; taskset 2 {calls} family'");
    let outcome = run(vm.loader(&["-e", &BOTH.replace('@', &calls), "-c", &command]));
    outcome.assert_status(0).assert_stdout_has("count(): 41\n").assert_stdout_has("sum(1): 41\n");
}
