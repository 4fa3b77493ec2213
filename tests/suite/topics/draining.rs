//! Reading state while hooks change it, and the JSON that reports on both.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::architecture::{GETPPID, with_numbers};
use crate::context::{Kernel, Vm};
use crate::process::{Outcome, Process, Signal, run};
use crate::worker;

tests! {
    Kernel: drains_add_up_to_the_workload, a_print_and_a_clear_lose_nothing, drains_add_up_when_the_trace_ends_in_a_flood, a_hook_can_drain,
        a_full_map_reports_what_it_dropped, json_counts_printed_and_lost_events, a_large_map_is_read_whole,
        one_key_is_merged_from_every_cpu, a_name_cannot_forge_output, an_object_takes_configs,
        a_signal_ends_timers_in_both_commands;
    VmOnly: drains_add_up_under_a_hook_that_can_sleep;
}

/// Every state but `made` is drained, and the uses give each another kind of storage.
const DRAINED: &str = r#"
expose state made = 0
expose state per_cpu = 0
expose state shared = 0
expose state by_call: map<int, int>
expose state by_name: map<string, int>
expose state spilled: map<int, int>
expose state counted: map<int, int>
expose state sizes: hist
expose state spread: map<int, stats>

#attach sys_enter
unit hit() {
    guard syscall.name == 'getppid' {
        made += 1
        per_cpu += 1
        guard shared >= 0 { shared += 1 }
        by_call[syscall.number] += 1
        by_name[task.name] += 1
        spilled[random(1200) * 1000] += 1
        guard counted.len() <= 50 { counted[random(50)] += 1 }
        sizes.record(random(1000))
        spread[cpu.id].record(-3)
    }
}

#timer 20ms
unit tick() {
    emitln per_cpu.drain()
    emitln shared.drain()
    emitln by_call.drain()
    emitln by_name.drain()
    emitln spilled.drain()
    emitln counted.drain()
    emitln sizes.drain()
    emitln spread.drain()
}
"#;

fn objects(outcome: &Outcome) -> Vec<Value> {
    let parse =
        |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}\n{outcome}"));
    outcome.stdout.lines().map(parse).collect()
}

#[track_caller]
fn load(kernel: &Kernel, source: &str, arguments: &[&str]) -> (Outcome, Vec<Value>) {
    let outcome = worker::load(kernel, &[&["--format", "json", "-e", source], arguments].concat());
    let objects = objects(outcome.assert_status(0));
    (outcome, objects)
}

/// How many updates a state's record stands for. A histogram's buckets must agree with its count.
fn updates(state: &Value) -> i64 {
    let count = |value: &Value| {
        let count = value.as_i64().or(value["count"].as_i64()).unwrap();
        if let Some(buckets) = value["buckets"].as_array() {
            assert_eq!(buckets.iter().map(|bucket| bucket["count"].as_i64().unwrap()).sum::<i64>(), count);
        }
        count
    };
    match state["entries"].as_array() {
        Some(entries) => entries.iter().map(|entry| count(&entry["value"])).sum(),
        None => count(&state["value"]),
    }
}

/// For each state, the updates in each of its records.
fn updates_by_state(objects: &[Value]) -> BTreeMap<&str, Vec<i64>> {
    let mut states = BTreeMap::<_, Vec<_>>::new();
    for state in objects.iter().filter(|object| object["type"] == "state") {
        states.entry(state["name"].as_str().unwrap()).or_default().push(updates(state));
    }
    states
}

fn lost(objects: &[Value], kind: &str, at: &str) -> i64 {
    let losses = objects.iter().filter(|object| object["type"] == "loss");
    (losses.inspect(|loss| assert_eq!((&loss["kind"], &loss["at"]), (&json!(kind), &json!(at)))))
        .map(|loss| loss["count"].as_i64().unwrap())
        .sum()
}

/// Gives how many events there were.
#[track_caller]
fn assert_drains_add_up(outcome: &Outcome) -> i64 {
    let objects = objects(outcome.assert_status(0).assert_no_complaint());
    let mut states = updates_by_state(&objects);
    let made = states.remove("made").unwrap()[0];
    assert_eq!(states.len(), 8);
    for (name, parts) in states {
        assert_eq!(parts.iter().sum::<i64>(), made, "`{name}` gave {parts:?}");
        assert!(parts.iter().filter(|&&part| part > 0).count() > 1, "`{name}` was never drained: {parts:?}");
    }
    made
}

fn drains_add_up_to_the_workload(kernel: &Kernel) {
    let source = DRAINED.replace("unit tick() {", "unit tick() {\n guard made == 20_000 { emitln \"half\" }");
    let workload = "workload threads=0,1 getppid=10000 wait getppid=10000";
    let mut loader = Process::start(kernel.loader(&["--format", "json", "-e", &source, "-c", workload]));
    // The second half starts after a whole round of drains, however slow the machine is.
    while !loader.next_line().contains("half") {}
    while !loader.next_line().contains("spread") {}
    assert_eq!(assert_drains_add_up(&loader.finish()), 40_000);
}

fn a_print_and_a_clear_lose_nothing(kernel: &Kernel) {
    let source = "expose state calls: map<int, int>\n#attach sys_enter_getppid\nunit hit() { calls[cpu.id] += 1 }\n\
                  #timer 5ms\nunit tick() { emitln calls; calls.clear() }";
    let (_, objects) = load(kernel, source, &["-c", "workload threads=0,1 getppid=20000"]);
    assert_eq!(updates_by_state(&objects)["calls"].iter().sum::<i64>(), 40_000);
}

fn drains_add_up_when_the_trace_ends_in_a_flood(kernel: &Kernel) {
    // Only rounds with new events count.
    let count = "guard made > seen { rounds += 1; seen = made }\n guard rounds == 4 { stop() }";
    let source = DRAINED.replace("unit tick() {", &format!("unit tick() {{\n{count}"));
    let source = format!("state rounds = 0\nstate seen = 0\n{source}");
    let workload = "workload threads=0,1 getppid=forever";
    assert_drains_add_up(&worker::load(kernel, &["--format", "json", "-e", &source, "-c", workload]));
}

fn a_hook_can_drain(kernel: &Kernel) {
    let source = "expose state calls: map<int, int>\n\
                  dispatch syscall.number { getppid => { calls[cpu.id] += 1 }\n getsid => { emitln calls.drain() } }";
    let workload = format!("workload threads=0,1{}", " getppid=1000 getsid=1".repeat(5));
    let (_, objects) = load(kernel, source, &["-a", "sys_enter", "-c", &workload]);
    let parts = &updates_by_state(&objects)["calls"];
    assert_eq!((parts.len(), parts.iter().sum()), (11, 10_000), "{parts:?}");
}

fn a_full_map_reports_what_it_dropped(kernel: &Kernel) {
    let source = "#capacity 10\nexpose state seen: map<int, int>\nstate n = 0\n\
                  guard syscall.name == 'getppid' {\n n += 1\n seen[n % 25] += 1\n}";
    let (outcome, objects) = load(kernel, source, &["-a", "sys_enter", "-c", "workload getppid=100"]);
    assert_eq!((updates_by_state(&objects)["seen"][0], lost(&objects, "map_full", "-e:6")), (40, 60));
    outcome.assert_stderr_has("-e:6: dropped ").assert_stderr_has("`seen` was full");
}

fn json_counts_printed_and_lost_events(kernel: &Kernel) {
    let source = "guard syscall.name == 'getppid' {\n emitln (name: task.name, call: syscall.number)\n}";
    let arguments = ["-a", "sys_enter", "--buffer", "4K", "-c", "workload threads=0,1 getppid=10000"];
    let (_, objects) = load(kernel, source, &arguments);
    let event = json!({"type": "record", "fields": {"name": "workload", "call": GETPPID}});
    let printed = objects.iter().filter(|&object| *object == event).count() as i64;
    assert_eq!(printed + lost(&objects, "events", "-e:2"), 20_000);
}

fn a_large_map_is_read_whole(kernel: &Kernel) {
    const KEYS: i64 = 40_000;
    let source = format!("expose state m: map<int, int>\nloop i in 0..{KEYS} {{ m[-i] = i / 2 }}");
    let (_, objects) = load(kernel, &source, &[]);
    let expected = (0..KEYS).rev().map(|number| json!({"key": -number, "value": number / 2}));
    assert!(
        objects[0]["entries"].as_array().unwrap().iter().cloned().eq(expected),
        "entries are lost or out of order"
    );
}

fn one_key_is_merged_from_every_cpu(kernel: &Kernel) {
    let source = r#"
state by_name: map<string, stats>
state by_call: map<int, stats>
#attach sys_enter
unit hit() {
    guard syscall.name == 'getppid' {
        by_name[task.name].record(cpu.id * 10 - 5)
        by_call[syscall.number].record(1)
    }
}
#final
unit last() {
    emitln by_name["workload"]
    emitln by_name["a name too long for any task"]
    emitln by_call[<getppid>]
    emitln by_call[<getppid> + (1 << 32)]
}
"#;
    worker::load(kernel, &["-e", &with_numbers(source), "-c", "workload threads=0,1 getppid=2"])
        .assert_stdout(&[
            "by_name[workload]: count 4, sum 0, mean 0, min -5, max 5",
            "by_name[a name too long for any task]: count 0",
            &format!("by_call[{GETPPID}]: count 4, sum 4, mean 1, min 1, max 1"),
            &format!("by_call[{}]: count 0", GETPPID + (1 << 32)),
        ]);
}

fn a_name_cannot_forge_output(kernel: &Kernel) {
    let name = "a\n\"\x1b[2J\u{9b}";
    let workload = crate::settings::settings().programs().join("workload");
    std::os::unix::fs::symlink(workload, kernel.path(name)).unwrap();
    let command = shell_words::join([kernel.path(name).as_str(), "getppid=1"]);
    let source =
        "guard syscall.name == 'getppid' { emitln task.name; emitln (name: task.name); count(task.name) }";
    let arguments = ["-a", "sys_enter", "-c", &command];

    let shown = r#"a\n"\x1b[2J\u{9b}"#;
    worker::load(kernel, &[&["-e", source], &arguments[..]].concat()).assert_stdout(&[
        shown,
        "name",
        shown,
        "count(task.name):",
        &format!("  {shown}  1"),
    ]);
    let (outcome, objects) = load(kernel, source, &arguments);
    assert!(outcome.stdout.bytes().all(|byte| matches!(byte, b'\n' | b' '..=b'~')), "{outcome}");
    assert_eq!(
        [&objects[0]["text"], &objects[1]["fields"]["name"], &objects[2]["entries"][0]["key"]],
        [name; 3]
    );
}

fn an_object_takes_configs(kernel: &Kernel) {
    let object = kernel.compile("config least = 1ms\nconfig word = \"a\"\nemitln least, word", &[]);
    worker::load(kernel, &[&object]).assert_stdout(&["1000000 a"]);
    let settings = ["--set", "least=250us", "--set", "word=b=c d"];
    worker::load(kernel, &[&[object.as_str()], &settings[..]].concat()).assert_stdout(&["250000 b=c d"]);
    // This hook makes the loader compile the object's source.
    worker::load(kernel, &[&[&object, "-a", "sched_process_exec", "-c", "workload"], &settings[..]].concat())
        .assert_stdout(&["250000 b=c d"]);
    for (setting, complaint) in
        [("least=soon", "expected an `int`"), ("lest=1", "`least`?"), ("least", "NAME=VALUE")]
    {
        let outcome = worker::load(kernel, &[&object, "--set", setting]);
        assert_eq!(outcome.assert_status(2).assert_stderr_has(complaint).stdout, "");
    }
}

fn a_signal_ends_timers_in_both_commands(kernel: &Kernel) {
    let source = "expose state n = 0\n#timer 10ms\nunit tick() { n += 1; emitln \"tick\" }";
    let source = kernel.write("probe.ax", source);
    for command in [kernel.loader(&[&source]), kernel.command("aeonix-bpf", &["run", &source])] {
        let mut process = Process::start(command);
        process.wait_stdout("tick\ntick\n");
        process.signal(Signal::INT);
        let outcome = process.finish();
        let ticks = outcome.assert_status(0).stdout.matches("tick\n").count();
        assert!(outcome.stdout.ends_with(&format!("tick\nn: {ticks}\n")), "{outcome}");
    }
    run(kernel.command("aeonix-bpf", &["run", &source, "--set", "n=1"]))
        .assert_status(2)
        .assert_stderr_has("no config");
}

/// Reading memory makes it such a hook, which no grace period waits for. The threads take the CPUs from each other.
fn drains_add_up_under_a_hook_that_can_sleep(vm: &Vm) {
    let source = r#"
        state recent = 0
        #attach uprobe:workload:aeonix_recurse
        unit hit() { guard task.raw.pid != 0 { recent += 1 } }
        #timer 20ms
        #final
        unit tick() { emitln recent.drain() }
    "#;
    let command = format!("workload threads=0,0,1,1 {}", "recurse=19 sleep=20 ".repeat(10));
    let outcome = worker::load(vm, &["-e", source, "-c", &command]);
    let counts =
        outcome.assert_status(0).stdout.lines().map(|line| line.strip_prefix("recent: ")?.parse().ok());
    let counts: Vec<u64> = counts.collect::<Option<_>>().unwrap_or_else(|| panic!("{outcome}"));
    assert!(counts.iter().filter(|&&count| count > 0).count() > 1, "nothing was drained midway\n{outcome}");
    assert_eq!(counts.iter().sum::<u64>(), 4 * 10 * 20, "{outcome}");
}
