//! Machines that are not as they seem: their clocks, their version and their lockdown.

use std::fs;

use crate::context::Vm;
use crate::process::run;
use crate::worker;

tests! {
    VmOnly: the_version_number_decides_nothing;
    Last: lockdown_is_named;
}

/// With the personality `UNAME26`, the kernel calls itself 2.6.
fn the_version_number_decides_nothing(vm: &Vm) {
    let as_old = |words: &str| {
        run(vm.command("workload", &["syscall=135,131072", &format!("exec=aeonix-load,{words}")]))
    };
    as_old("--doctor")
        .assert_status(0)
        .assert_stdout_has("Linux 2.6.")
        .assert_stdout_has("yes  loading programs");
    let outcome = as_old("-a,kprobe:__do_sys_getppid,-e,count(),-c,workload getppid=3");
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&["count(): 3"]);
}

fn lockdown_is_named(vm: &Vm) {
    run(vm.command("mount", &["-t", "securityfs", "none", "/sys/kernel/security"])).assert_status(0);
    fs::write("/sys/kernel/security/lockdown", "confidentiality").unwrap();
    let fields = ["-a", "tracepoint:sched:sched_switch", "-e", "count(args.prev_pid)"];
    for arguments in [&["-a", "sys_enter", "-e", "count()"][..], &fields, &["--doctor"]] {
        let outcome = worker::load(vm, arguments);
        let all = format!("{}{}", outcome.assert_status(1).stdout, outcome.stderr);
        assert!(
            all.contains("locked down") && all.contains("lockdown=integrity") && !all.contains("bug"),
            "{outcome}"
        );
    }
}
