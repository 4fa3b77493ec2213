//! The suite itself: its checks can fail, its guard holds, and its workload does what it says.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::context::{Kernel, Tools, Vm};
use crate::files::expectations::Expectations;
use crate::process::{Outcome, Process, Signal, run};
use crate::test::catch;

tests! {
    Anywhere: a_wrong_run_fails, a_mistaken_file_is_refused, hooks_need_a_scope, a_process_can_be_driven;
    Kernel: strace_counts_what_the_workload_was_told;
    VmOnly: a_vm_has_disks_and_only_loopback, a_vm_runs_its_cpus_in_parallel;
    ManyCpus: a_vm_can_have_many_possible_cpus;
}

fn a_wrong_run_fails(_: &Tools) {
    let passes = |comments: &str, status: i32, stdout: &str, stderr: &str| {
        let (status, stdout, stderr) = (ExitStatus::from_raw(status << 8), stdout.into(), stderr.into());
        let outcome = Outcome { description: String::new(), status, stdout, stderr };
        let expected = Expectations::parse("a.ax", comments).unwrap();
        catch(|| expected.assert_met_by(&outcome)).is_ok()
    };
    assert!(passes("//> 1", 0, "1\n", ""));
    for stdout in ["", "1", "2\n", "1\n1\n", "1 \n"] {
        assert!(!passes("//> 1", 0, stdout, ""), "{stdout:?}");
    }
    assert!(!passes("//> 1", 1, "1\n", ""));
    assert!(!passes("//> 1", 0, "1\n", "3 events were lost\n"));
    assert!(!passes("//@ stderr: lost", 0, "", "found\n"));
    assert!(passes("\n//~^ fault: zero", 0, "", "a.ax:1: zero\n"));
    for stderr in ["a.ax:2: zero\n", "a.ax:12: zero\n", "b.ax:1: zero\n", "a.ax:1: budget\nzero\n"] {
        assert!(!passes("\n//~^ fault: zero", 0, "", stderr), "{stderr:?}");
    }
}

fn a_mistaken_file_is_refused(tools: &Tools) {
    let read = |text| Expectations::read(tools.write("a.ax", text).as_ref());
    assert!(read("emitln 1 //> 1").is_ok());
    for text in
        ["emitln 1", "//@ staus: 1", "//~ eror: x", "//~ error:", "//~ also: x", "//~ error: x\n//> 1"]
    {
        assert!(read(text).is_err(), "{text:?}");
    }
}

/// It only makes commands, and starts none.
fn hooks_need_a_scope(_: &Tools) {
    let kernel = Kernel::new();
    let hooked = kernel.write("hooked.ax", "#attach sys_enter\nunit hit() {}");
    let allowed = |arguments: &[&str]| catch(|| kernel.loader(arguments)).is_ok();
    assert!(allowed(&["-e", "emitln 1"]));
    assert!(allowed(&[&hooked, "-c", "workload"]));
    assert!(!allowed(&[&hooked]));
    assert!(!allowed(&["hooked.ax", "--duration", "1s"]));
    assert!(!allowed(&["-e", "emitln 1", "--attach=sys_enter"]));
    assert!(!allowed(&["-e", "#attach sys_exit\nunit hit() {}"]));
    assert!(catch(|| kernel.command("aeonix-load", &[])).is_err());
}

fn a_process_can_be_driven(tools: &Tools) {
    let mut workload = Process::start(tools.command("workload", &["pid", "wait", "print=woken", "wait"]));
    assert_eq!(workload.next_line(), workload.id().to_string());
    workload.send_line("");
    workload.wait_stdout("woken");
    workload.signal(Signal::TERM);
    assert_eq!(workload.finish().status.signal(), Some(Signal::TERM.as_raw()));
}

fn strace_counts_what_the_workload_was_told(kernel: &Kernel) {
    let mut strace = kernel.command("strace", &["-f", "-qq", "-e", "getppid,getpgid,getsid,getpriority"]);
    strace.args(["workload", "getppid=3", "getpgid=4", "child", "getsid=5", "getpriority=6", "exit=7"]);
    let outcome = run(strace);
    outcome.assert_status(7);
    let counts =
        ["getppid(", "getpgid(", "getsid(", "getpriority("].map(|call| outcome.stderr.matches(call).count());
    assert_eq!(counts, [3, 4, 5, 6], "{outcome}");
}

fn a_vm_has_disks_and_only_loopback(vm: &Vm) {
    let script = "cat /sys/block/vd[ab]/size; ls /sys/class/net; nproc";
    run(vm.command("bash", &["-c", script])).assert_stdout(&["524288", "524288", "lo", "2"]);
}

/// Tasks that take turns cannot come between the two halves of one instruction, but another CPU can.
fn a_vm_runs_its_cpus_in_parallel(_: &Vm) {
    const STEPS: u64 = 1_000_000;
    #[expect(unsafe_code)]
    fn add_unlocked(count: &AtomicU64) {
        // SAFETY: it is a relaxed load and a relaxed store of the atomic.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::asm!("inc qword ptr [{}]", in(reg) count.as_ptr())
        }
        #[cfg(target_arch = "aarch64")]
        unsafe {
            std::arch::asm!("ldr x9, [{0}]; add x9, x9, 1; str x9, [{0}]", in(reg) count.as_ptr(), out("x9") _)
        }
    }
    let loses_updates = || {
        let count = AtomicU64::new(0);
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| (0..STEPS).for_each(|_| add_unlocked(&count)));
            }
        });
        count.load(Ordering::Relaxed) < 2 * STEPS
    };
    let start = Instant::now();
    while !loses_updates() {
        assert!(start.elapsed() < Duration::from_secs(60), "the CPUs never ran at the same time");
    }
}

fn a_vm_can_have_many_possible_cpus(_: &Vm) {
    let cpus = |which| fs::read_to_string(format!("/sys/devices/system/cpu/{which}")).unwrap();
    assert_eq!(["possible", "online"].map(cpus), ["0-511\n", "0-1\n"]);
}
