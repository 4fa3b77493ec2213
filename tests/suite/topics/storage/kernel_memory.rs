//! How much of the kernel's memory a trace takes, and how it gives its programs back.

use std::fs;

use crate::architecture::with_numbers;
use crate::context::{Kernel, Vm};
use crate::process::{Process, Signal, run};
use crate::worker;

tests! {
    Kernel: what_cannot_fit_is_refused, size_classes_yield_to_the_budget, counts_are_exact_with_the_least_memory, short_values_take_little_memory;
    VmOnly: the_budget_holds, programs_are_freed_in_batches;
    ManyCpus: the_budget_holds_on_512_cpus;
}

const MIB: u64 = 1 << 20;

/// Loops over a map on both kinds of hook, and per-CPU tiers that are drained.
const HUNGRY: &str = "
state seen: map<string, int>
state by_call: map<int, hist>
state by_name: map<string, hist>
state rounds = 0

unit walk() { seen[task.name] += 1; loop name in seen { rounds += 1 } }

#attach uprobe:workload:aeonix_add
unit in_user_code() { walk() }

#attach sys_enter_getppid, sys_enter_getsid
unit in_the_kernel() { walk(); by_call[syscall.number].record(1); by_name[task.name].record(1) }

#final
unit report() {
    emitln rounds, by_call[<getppid>].count(), by_call[<getsid>].count(), by_name['workload'].count()
    emitln by_call.drain().top(0)
    emitln by_name.drain().top(0)
}
";

const COMMAND: &str = "workload add=1 getppid=30 getsid=20 wait";
const COUNTS: &str = "51 30 20 50";

fn what_cannot_fit_is_refused(kernel: &Kernel) {
    let source = "state small: map<int, int>\n#capacity 16_000_000\nstate huge: map<int, int>\n\
                  small[1] = 2; huge[3] = 4; emitln small[1] + huge[3]";
    let outcome = worker::load(kernel, &["-e", source]);
    outcome
        .assert_status(1)
        .assert_stderr_has("its budget is 128 MiB; the largest part is `huge` at -e:3, with 257 MiB");
    outcome.assert_stderr_has("give it a lower #capacity or smaller entries, or pass --memory 258M");

    let source = source.replace("16_000_000", "200_000");
    worker::load(kernel, &["-e", &source, "--memory", "4M"])
        .assert_status(1)
        .assert_stderr_has("--memory 6M");
    worker::load(kernel, &["-e", &source, "--memory", "6M"]).assert_status(0).assert_stdout(&["6"]);
}

/// These take 112 MiB of tables, and the size classes of the last would add 24.
fn size_classes_yield_to_the_budget(kernel: &Kernel) {
    let source = "#capacity 4_000_000\nstate a: map<int, int>\n#capacity 2_000_000\nstate b: map<int, int>\n\
                  #capacity 500_000\nstate c: map<int, int>\n#capacity 500_000\nstate paths: map<string, int>\n\
                  a[1] = 1; b[1] = 2; c[1] = 3; paths[read_string(task.raw.mm.arg_start)] = 4\n\
                  emitln a[1] + b[1] + c[1] + paths.len()";
    worker::load(kernel, &["-e", source]).assert_status(0).assert_stdout(&["7"]);
}

/// With all their room, they would take 8 KiB each.
fn short_values_take_little_memory(kernel: &Kernel) {
    let source = "state paths: map<int, string>\n\
                  loop key in 0..3000 { paths[key] = read_string(task.raw.mm.arg_start) }\n\
                  emitln paths.len()\n#attach sys_enter_getppid\nunit hit() { emitln paths[1].len() > 0 }";
    let mut loader = Process::start(kernel.loader(&["-e", source, "-c", "workload wait getppid=1"]));
    loader.wait_ready();
    let facts = fs::read_dir(format!("/proc/{}/fdinfo", loader.id())).unwrap();
    let heads = (facts.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()))
        .filter(|facts| facts.contains("map_type:\t1\n") && facts.contains("value_size:\t192\n"))
        .count();
    loader.send_line("");
    loader.finish().assert_status(0).assert_no_complaint().assert_stdout(&["3000", "true"]);
    assert!(heads > 0, "no hash map has values of a length and 184 bytes");
}

/// The per-CPU tiers are then too small for the numbers of these calls.
fn counts_are_exact_with_the_least_memory(kernel: &Kernel) {
    let (source, command) =
        (kernel.write("probe.ax", with_numbers(HUNGRY)), COMMAND.trim_end_matches(" wait"));
    let refusal = worker::load(kernel, &[&source, "--memory", "1K", "-c", command]);
    let least = refusal.assert_status(1).stderr.rsplit("--memory ").next().unwrap().trim();
    let outcome = worker::load(kernel, &[&source, "--memory", least, "-c", command]);
    outcome.assert_status(0).assert_no_complaint().assert_stdout_has(COUNTS);
}

/// By what the kernel charges to the loader's control group. That includes the buffer, and the loader's own needs.
fn the_budget_holds(vm: &Vm) {
    let (source, root) = (vm.write("probe.ax", with_numbers(HUNGRY)), vm.path("groups"));
    let mount =
        format!("mkdir {root}; mount -t cgroup2 none {root}; echo +memory > {root}/cgroup.subtree_control");
    run(vm.command("sh", &["-ec", &mount])).assert_status(0);
    let charges = [("", 64), ("--memory 24M", 24)].map(|(flag, most)| {
        let group = format!("{root}/within_{most}");
        let script = format!(
            "mkdir {group}; echo $$ > {group}/cgroup.procs; exec aeonix-load {source} --buffer 64K {flag} -c '{COMMAND}'"
        );
        let mut loader = Process::start(vm.command("sh", &["-ec", &script]));
        loader.wait_ready();
        let figures = fs::read_to_string(format!("{group}/memory.stat")).unwrap();
        let charged: u64 = figures.lines().find_map(|line| line.strip_prefix("kernel ")?.parse().ok()).unwrap();
        loader.send_line("");
        loader.finish().assert_status(0).assert_no_complaint().assert_stdout_has(COUNTS);
        fs::remove_dir(group).unwrap();
        (charged / MIB, most)
    });
    run(vm.command("umount", &[&root])).assert_status(0);
    assert!(charges.iter().all(|(charged, most)| (4..=*most).contains(charged)), "{charges:?}");
}

fn the_budget_holds_on_512_cpus(vm: &Vm) {
    the_budget_holds(vm);
}

/// A program waits from its last reference to the start of the work item that frees it.
fn programs_are_freed_in_batches(vm: &Vm) {
    let watcher = "
        state waiting = 0
        state most: stats
        #attach fentry:perf_event_bpf_event
        unit released() { guard args.type == kernel.PERF_BPF_EVENT_PROG_UNLOAD { waiting += 1; most.record(waiting) } }
        #attach fentry:bpf_prog_free_deferred unit freed() { waiting -= 1 }
        #final unit report() { emitln most.count() >= 125, most.max() <= 80 }";
    let mut watcher = Process::start(vm.loader(&["-e", watcher]));
    watcher.wait_ready();
    let arms: String = (0..125).map(|number| format!("{number} => {{ total *= {number} }}\n")).collect();
    let source = format!("config n = 3\nstate total = 2\ndispatch n {{\n{arms}}}\nemitln total");
    run(vm.loader(&[&vm.write("many.ax", source)])).assert_status(0).assert_stdout(&["6"]);
    watcher.signal(Signal::INT);
    watcher.finish().assert_status(0).assert_stdout(&["true true"]);
}
