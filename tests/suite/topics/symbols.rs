//! Names of code that comes and goes, and what keeping them costs the machine.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::json;

use super::stacks::{COUNT_STACKS, NESTED, RENAMED, counted, counter, write_renamed};
use crate::context::{Kernel, Vm};
use crate::preemption::Voluntary;
use crate::process::{Process, Signal, TIMEOUT, run};

tests! {
    Kernel: the_vdso_has_names, names_outlast_the_main_thread, names_outlast_a_rewrite;
    VmOnly: files_are_let_go_of, a_swapped_module_has_its_own_names, generated_code_has_its_own_names,
        a_cpu_that_comes_back_is_followed;
}

const WORKLOAD_STACKS: &str =
    "guard task.name == \"renamed\" && syscall.name == 'getppid' { count(task.ustack) }";

fn shell(kernel: &Kernel, script: &str) {
    run(kernel.command("sh", &["-ec", script])).assert_status(0);
}

#[track_caller]
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < TIMEOUT / 4, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

/// The vDSO leaves a thread's CPU time to the kernel, so the call comes from its code.
fn the_vdso_has_names(kernel: &Kernel) {
    let source = "guard syscall.name == \"clock_gettime\" { count(task.ustack) }";
    let stacks = counted(&counter(kernel, source, &["-c", "workload spin=1"]).finish());
    assert_eq!(stacks[0][0][0], crate::architecture::VDSO_CLOCK, "{stacks}");
}

fn names_outlast_the_main_thread(kernel: &Kernel) {
    let mut process =
        Process::start(kernel.command("workload", &["end-main", "print=alone", "wait", "nested"]));
    process.wait_stdout("alone");
    let loader = counter(kernel, COUNT_STACKS, &["-p", &process.id().to_string()]);
    process.send_line("");
    process.finish().assert_status(0);
    assert_eq!(counted(&loader.finish()), json!([[NESTED, 1]]));
}

/// `cat` writes to the same inode.
fn names_outlast_a_rewrite(kernel: &Kernel) {
    write_renamed(kernel);
    // The symbols are read when the last process lets go of the file, which takes long on a busy emulator.
    let command = "sh -c './renamed nested sleep=2000; sleep 3; cat $(which workload) > renamed; ./renamed nested nested'";
    let outcome = counter(kernel, WORKLOAD_STACKS, &["-c", command]).finish();
    assert_eq!(counted(&outcome), json!([[NESTED, 2], [RENAMED, 1]]));
}

/// A file system can be unmounted only if none of its files is open, deleted or not.
fn files_are_let_go_of(vm: &Vm) {
    write_renamed(vm);
    shell(vm, "mkdir disk; mount -t tmpfs none disk; mkdir disk/old disk/kept; cp renamed disk/old");
    let mut earlier = Process::start(vm.command("disk/old/renamed", &["print=started", "wait", "nested"]));
    earlier.wait_stdout("started");
    let loader = counter(vm, WORKLOAD_STACKS, &[]);
    shell(vm, "rm -r disk/old; cp renamed disk/kept; disk/kept/renamed nested");
    shell(vm, "for _ in 1 2 3; do cp renamed disk; disk/renamed nested sleep=500; rm disk/renamed; done");
    earlier.send_line("");
    earlier.finish().assert_status(0);
    wait_until("the disk is free", || run(vm.command("umount", &["disk"])).status.success());
    loader.signal(Signal::INT);
    assert_eq!(counted(&loader.finish()), json!([[RENAMED, 5]]));
}

/// A loader that prints the name of the address that `getsid` is called with, after `more`.
fn namer(vm: &Vm, more: &str) -> Process {
    let source = format!(
        "guard syscall.name != 'getsid' {{ exit }}\nreg name = kernel_symbol(args[0] as u64)\n{more}\nemitln name"
    );
    let mut loader = Process::start(vm.loader(&["-a", "sys_enter", "-e", &source]));
    loader.wait_ready();
    loader
}

fn ask(vm: &Vm, addresses: impl IntoIterator<Item = u64>) {
    let mut workload = vm.command("workload", &[]);
    workload.args(addresses.into_iter().map(|address| format!("syscall=getsid,{}", address as i64)));
    run(workload).assert_status(0);
}

/// The address and name of each symbol of a module.
fn symbols_of(owner: &str) -> BTreeSet<(u64, String)> {
    let (text, suffix) = (fs::read_to_string("/proc/kallsyms").unwrap(), format!("\t[{owner}]"));
    let lines = text.lines().rev().take_while(|line| line.ends_with(']'));
    let parse = |line: &str| (u64::from_str_radix(&line[..16], 16).unwrap(), line[19..].to_owned());
    lines.filter_map(|line| line.strip_suffix(&suffix)).map(parse).collect()
}

/// The second module has the first one's name and size, and so most likely its address.
fn a_swapped_module_has_its_own_names(vm: &Vm) {
    shell(vm, "xzcat /modules/dummy.ko > dummy.ko && [ -s dummy.ko ] || cp /modules/dummy.ko .");
    let mut other = fs::read(vm.path("dummy.ko")).unwrap();
    while let Some(at) = other.windows(11).position(|name| name == b"dummy_xmit\0") {
        other[at..][..5].copy_from_slice(b"other");
    }
    // Without the end of its mark, the signature is not looked at.
    other.pop();
    vm.write("other.ko", other);

    let (mut printer, mut keeper) = (namer(vm, ""), namer(vm, "count(name)"));
    let rounds = ["dummy", "other"].map(|stem| {
        shell(vm, &format!("insmod {stem}.ko numdummies=0"));
        let function = format!("{stem}_xmit");
        let (address, _) = symbols_of("dummy").into_iter().find(|(_, name)| *name == function).unwrap();
        ask(vm, [address]);
        let names = (printer.next_line(), keeper.next_line());
        shell(vm, "rmmod dummy");
        (address, names.0)
    });
    assert_eq!([&rounds[0].1, &rounds[1].1], ["dummy_xmit", "other_xmit"]);

    // A map has one key for both, if they were at one address.
    keeper.signal(Signal::INT);
    let outcome = keeper.finish();
    let rows: Vec<_> =
        outcome.assert_no_complaint().stdout.lines().filter(|line| line.starts_with("  ")).collect();
    match rounds[0].0 == rounds[1].0 {
        true => assert_eq!(rows, ["  other_xmit or dummy_xmit  2"]),
        false => assert!(rows.len() == 2 && outcome.stdout.contains("dummy_xmit  "), "{outcome}"),
    }
}

fn generated_code_has_its_own_names(vm: &Vm) {
    let _trampolines = Voluntary::begin();
    let mut loader = namer(vm, "");
    ask(vm, [16]);
    assert_eq!(loader.next_line(), "0x10");
    let mut seen = symbols_of("bpf");
    for number in [1, 2] {
        let (hook, source) =
            (format!("fentry:bpf_fentry_test{number}"), format!("emitln {number} * task.pid"));
        let mut other = Process::start(vm.loader(&["-a", &hook, "-e", &source]));
        other.wait_ready();
        // What it loads only to try the kernel out is freed a moment later.
        let is_its_own = |name: &str| name.starts_with("bpf_trampoline") || name.contains("_ax_");
        let new: Vec<_> = symbols_of("bpf")
            .into_iter()
            .filter(|each| is_its_own(&each.1) && seen.insert(each.clone()))
            .collect();
        assert!(!new.is_empty());
        ask(vm, new.iter().map(|(address, _)| address + 1));
        for (_, name) in new {
            assert_eq!(loader.next_line(), name);
        }
        other.signal(Signal::INT);
        other.finish().assert_status(0);
    }
}

fn a_cpu_that_comes_back_is_followed(vm: &Vm) {
    write_renamed(vm);
    let loader = counter(vm, WORKLOAD_STACKS, &[]);
    shell(vm, "for state in 0 1; do echo $state > /sys/devices/system/cpu/cpu1/online; done");
    run(vm.command("workload", &["cpu=1", "sleep=2000", "exec=./renamed,nested"])).assert_status(0);
    loader.signal(Signal::INT);
    assert_eq!(counted(&loader.finish()), json!([[RENAMED, 1]]));
}
