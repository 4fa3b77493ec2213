//! Scopes by cgroup and container.

use super::tools::{Cleanup, shell};
use crate::context::Vm;
use crate::process::{Process, Signal};
use crate::worker;

mod runtime;

pub use runtime::Container;

tests! {
    VmOnly: one_of_two_containers_is_traced, a_cgroup_holds_those_below_it_and_those_that_enter;
    OneVm: a_privileged_container_traces_another, a_wrong_id_lists_the_candidates;
}

const IN_A_CONTAINER: &str = r#"
#attach sys_enter_getppid
unit called() { count(task.container, task.cgroup_path) }

#attach uprobe:libc:getpid
unit in_libc() { count(task.ustack) }
"#;

/// A process of the machine itself makes the same call, in another copy of the same library.
fn one_of_two_containers_is_traced(vm: &Vm) {
    let mut traced = Container::start(vm, "3f4a", "wait getppid=30 pid pid print=done wait");
    let mut other = Container::start(vm, "3f5b", "wait getppid=500 pid print=done wait");
    let mut loader =
        Process::start(vm.loader(&["-e", IN_A_CONTAINER, "--container", "3f4", "--format", "json"]));
    loader.wait_ready();
    other.work();
    shell(vm, "workload getppid=7000 pid");
    traced.work();
    let expected = serde_json::json!([{"key": [&traced.id[..12], traced.cgroup()], "value": 30}]);
    traced.finish().assert_status(0);

    // The trace ends with the container, whose files have gone by the time that the stack is printed.
    let outcome = loader.finish();
    outcome.assert_status(0);
    let lines = outcome.stdout.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let maps: Vec<_> =
        lines.filter(|line| line["type"] == "state").map(|line| line["entries"].clone()).collect();
    assert_eq!(maps[0], expected, "{outcome}");
    let [entry] = &maps[1].as_array().unwrap()[..] else { panic!("not one stack\n{outcome}") };
    let stack = entry["key"].to_string();
    assert!(entry["value"] == 2 && stack.contains("getpid") && stack.contains("workload::"), "{outcome}");
}

fn a_cgroup_holds_those_below_it_and_those_that_enter(vm: &Vm) {
    let _cleanup = Cleanup(vm, "cd /sys/fs/cgroup; rmdir one/below one two three");
    shell(vm, "cd /sys/fs/cgroup; mkdir one two three");
    let source =
        "#attach sys_enter_getsid\nunit called() { count(task.cgroup_path, task.container == \"\") }";
    let scope = ["--cgroup", "/sys/fs/cgroup/one", "--cgroup", "/two", "--format", "csv"];
    let mut loader = Process::start(vm.loader(&[&["-e", source][..], &scope].concat()));
    loader.wait_ready();
    shell(
        vm,
        "cd /sys/fs/cgroup; mkdir one/below
        workload getsid=1000 write=one/cgroup.procs,0 getsid=1 write=one/below/cgroup.procs,0 getsid=20 \
            write=three/cgroup.procs,0 getsid=4000 write=two/cgroup.procs,0 getsid=300",
    );
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    outcome.assert_status(0).assert_no_complaint();
    let rows: Vec<_> =
        outcome.stdout.lines().filter_map(|line| Some(&line[line.find(",/")? + 1..])).collect();
    assert_eq!(rows, ["/two,true,300", "/one/below,true,20", "/one,true,1"], "{outcome}");
}

/// It sees neither the other's processes nor its cgroup.
fn a_privileged_container_traces_another(vm: &Vm) {
    let mut traced = Container::start(vm, "3f4a", "wait getppid=30 print=done wait");
    let source = "#attach sys_enter_getppid\nunit called() { count(task.container, task.cgroup_path) }";
    let mut tracer = Container::privileged(vm, "77", &["aeonix-load", "-e", source, "--container", "3f4a"]);
    tracer.process().wait_ready();
    shell(vm, "workload getppid=7000");
    traced.work();
    let (id, path) = (traced.id[..12].to_owned(), traced.cgroup().replace("/system.slice", "/.."));
    traced.finish().assert_status(0);
    let outcome = tracer.finish();
    let row = outcome.assert_status(0).stdout.lines().last().unwrap_or_default();
    assert_eq!(row.split_whitespace().collect::<Vec<_>>(), [&id, &path, "30"], "{outcome}");
}

fn a_wrong_id_lists_the_candidates(vm: &Vm) {
    let refusal = |flag, value| worker::load(vm, &["-a", "sys_enter", "-e", "stop()", flag, value]);
    refusal("--container", "3f").assert_status(1).assert_stderr_has("no container is running");
    refusal("--cgroup", "/absent").assert_status(1).assert_stderr_has("no such version 2 cgroup");
    let _running = ["3f4a", "3f5b"].map(|digits| Container::start(vm, digits, "wait"));
    for (start, reason) in [("3f", "several containers"), ("9", "no container's id starts so")] {
        let outcome = refusal("--container", start);
        outcome.assert_status(1).assert_stderr_has(reason);
        outcome.assert_stderr_has("3f4a3f4a3f4a").assert_stderr_has("3f5b3f5b3f5b");
    }
}
