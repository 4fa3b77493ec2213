//! Tracing with no `-c` or `-p`.

use serde_json::Value;

use crate::context::Vm;
use crate::files::chosen_builds;
use crate::process::{Process, Signal, run};

tests! {
    VmOnly: counts_on_two_cpus_are_exact, a_running_dispatch_has_a_program_array, the_loader_is_not_traced;
}

const COUNTER: &str = r#"
state sessions = 0
state priorities = 0
state both = 0
state returns = 0

#attach sys_enter
unit entered() {
    dispatch syscall.number {
        getsid => { sessions += 1 }
        getpriority => { priorities += 1 }
        _ => { exit }
    }
    both += 1
}

#attach sys_exit
unit returned() {
    guard syscall.name == 'getsid' { returns += 1 }
}

#final
unit report() {
    emitln sessions, priorities, both, returns
}
"#;

fn counts_on_two_cpus_are_exact(vm: &Vm) {
    for (_, flags) in chosen_builds() {
        let mut loader = Process::start(vm.loader(&[&vm.compile(COUNTER, flags)]));
        loader.wait_ready();
        run(vm.command("workload", &["threads=0,1", "getsid=50000", "getpriority=20000"])).assert_status(0);
        loader.signal(Signal::INT);
        loader.finish().assert_stdout(&["100000 40000 140000 100000"]).assert_status(0).assert_no_complaint();
    }
}

fn a_running_dispatch_has_a_program_array(vm: &Vm) {
    // The kernel frees maps some time after their last user has gone, so earlier tests' may still be listed.
    let before = program_arrays(vm);
    let mut loader = Process::start(vm.loader(&[&vm.compile(COUNTER, &[])]));
    loader.wait_ready();
    let ours: Vec<_> = program_arrays(vm).into_iter().filter(|id| !before.contains(id)).collect();
    assert!(!ours.is_empty(), "bpftool lists no new program array");
    let filled = |id: &u64| {
        let slots = bpftool(vm, &["map", "dump", "id", &id.to_string()]);
        slots.iter().filter(|slot| slot["value"].is_array()).count()
    };
    assert!(ours.iter().map(filled).sum::<usize>() >= 2, "the two counting arms should each fill a slot");
    loader.signal(Signal::INT);
    loader.finish().assert_status(0);

    let before = program_arrays(vm);
    let mut loader = Process::start(vm.loader(&[&vm.compile(COUNTER, &["--dispatch", "branch"])]));
    loader.wait_ready();
    assert!(program_arrays(vm).iter().all(|id| before.contains(id)), "a branch tree needs no program array");
}

fn the_loader_is_not_traced(vm: &Vm) {
    let mut loader = Process::start(vm.loader(&["-a", "sys_enter", "-e", "emitln syscall.pid"]));
    loader.wait_ready();
    let workload = run(vm.command("workload", &["pid"]));
    // Once this line is out, the loader has made system calls of its own under the hook.
    loader.wait_stdout(&format!("\n{}", workload.stdout));
    loader.signal(Signal::INT);
    let own = loader.id().to_string();
    let outcome = loader.finish();
    assert!(outcome.assert_status(0).stdout.lines().all(|line| line != own), "{own} is in the output");
}

fn program_arrays(vm: &Vm) -> Vec<u64> {
    let maps = bpftool(vm, &["map", "show"]);
    maps.iter().filter(|map| map["type"] == "prog_array").map(|map| map["id"].as_u64().unwrap()).collect()
}

fn bpftool(vm: &Vm, arguments: &[&str]) -> Vec<Value> {
    let outcome = run(vm.command("bpftool", &[&["--json"], arguments].concat()));
    serde_json::from_str(&outcome.assert_status(0).stdout)
        .unwrap_or_else(|error| panic!("{error}\n{outcome}"))
}
