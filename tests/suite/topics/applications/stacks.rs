//! Stacks of programs without frame pointers, and their names.

use std::fs;
use std::os::unix::fs::chown;

use object::{Object, ObjectSection};
use serde_json::{Value, json};

use super::{fetch, frames, line_with, records, trace};
use crate::architecture::IS_ARM;
use crate::context::{Kernel, Vm};
use crate::process::{Outcome, Process, Signal, run};

tests! {
    Kernel: a_walk_passes_through_every_kind_of_code, callers_differ_at_a_function_s_first_instruction;
    OneKernel: frames_equal_gdb_s, a_walk_starts_in_a_stub, stripped_programs_have_names, memleak_finds_what_is_not_freed;
    VmOnly: a_new_process_in_a_container_has_whole_stacks, only_a_trusted_perf_map_counts, a_kernel_stack_comes_apart;
}

/// Those of the scenario `generated` that are not the C library's, from its system call outwards.
const OWN: [&str; 10] = [
    "stop_here",
    "on_signal",
    "inlined_step",
    "compare",
    "sorted",
    "generated code",
    "through_generated",
    "plugin_call",
    "main",
    "_start",
];

const ON_CLOCK: &str =
    "#attach sys_enter_clock_gettime\nunit asked() { guard task.name == \"server\" && args[0] == 2";

fn own(stack: &Value) -> Vec<&str> {
    frames(stack)
        .into_iter()
        .filter(|frame| OWN.contains(frame) || frame.starts_with(['[', '0']) && !frame.starts_with("[vdso]"))
        .collect()
}

fn first_row(outcome: &Outcome) -> Value {
    records(outcome, "record").first().unwrap_or_else(|| panic!("there is no row\n{outcome}"))["fields"]
        .clone()
}

/// The plugin has no table when the first walk comes to it, so the loader finishes that one.
fn a_walk_passes_through_every_kind_of_code(kernel: &Kernel) {
    let source = format!(
        "{ON_CLOCK} {{ reg stack = task.ustack
        emitln (whole: stack, rest: stack[2..], part: stack[1..40][1..3], third: stack[2], late: stack[9..][2..6], past: stack[90..99]) }} }}"
    );
    fetch(kernel, &["server"]);
    let mut server =
        Process::start(kernel.command("./server", &["wait", "generated", "wait", "generated", "wait"]));
    server.wait_stdout("waiting");
    let loader = &["--format", "json", "--frames", "offset", "-e", &source, "-p", &server.id().to_string()];
    let mut loader = Process::start(kernel.loader(loader));
    loader.wait_ready();
    // Both rows are printed before the server's exit writes a perf map.
    for _ in 0..2 {
        server.send_line("");
        loader.next_line();
    }
    server.finish().assert_status(0);
    let outcome = loader.finish();
    let rows: Vec<_> = records(outcome.assert_no_complaint(), "record")
        .into_iter()
        .map(|row| row["fields"].clone())
        .collect();
    assert_eq!(rows.len(), 2, "{outcome}");
    for row in &rows {
        let whole = frames(&row["whole"]);
        assert_eq!(
            [&whole[2..], &whole[2..4], &[][..]],
            [frames(&row["rest"]), frames(&row["part"]), frames(&row["past"])],
            "{outcome}"
        );
        assert!(
            row["third"] == whole[2]
                && whole[2].starts_with("stop_here+0x")
                && (whole[0].contains("vdso") || whole[0].starts_with(crate::architecture::VDSO_CLOCK)),
            "{outcome}"
        );
        let late = frames(&row["late"]);
        assert!(late.len() >= 4 && whole[11..].windows(late.len()).any(|run| run == late), "{outcome}");
    }
    let names = |row: &Value| {
        json!(frames(&row["whole"]).iter().map(|frame| frame.split("+0x").next()).collect::<Vec<_>>())
    };
    let (first, second) = (names(&rows[0]), names(&rows[1]));
    let named = |stack| {
        own(stack).into_iter().filter(|name| OWN.contains(name) && *name != OWN[5]).collect::<Vec<_>>()
    };
    assert_eq!(
        [named(&first), named(&second)],
        [[&OWN[..5], &OWN[6..]].concat(), [&OWN[..5], &OWN[6..]].concat()],
        "{outcome}"
    );
    assert_eq!(frames(&first).len(), frames(&second).len(), "{outcome}");
}

fn callers_differ_at_a_function_s_first_instruction(kernel: &Kernel) {
    let source = "guard args[0] == 1001 || args[0] == 7007 { sum(args[0], task.ustack[1..3]) }";
    let outcome =
        trace(kernel, "server malloc malloc", source, &["-a", "uprobe:libc:malloc", "--format", "json"]);
    assert_eq!(
        records(&outcome, "state")[0]["entries"],
        json!([{ "key": ["second_caller", "main"], "value": 14014 }, { "key": ["first_caller", "main"], "value": 2002 }]),
        "{outcome}"
    );
}

fn frames_equal_gdb_s(kernel: &Kernel) {
    let flags = ["-a", "uprobe:./server:stop_here", "--format", "json", "--frames", "line"];
    let outcome = trace(kernel, "server plugin", "emitln (stack: task.ustack)", &flags);
    let commands = [
        "set backtrace past-main",
        "set startup-with-shell off",
        "handle SIGUSR1 nostop noprint",
        "break *stop_here",
        "run",
        "backtrace",
    ];
    let mut gdb = kernel.command("gdb", &["-nx", "-batch", "-iex", "set debuginfod enabled off"]);
    gdb.args(commands.iter().flat_map(|command| ["-ex", command])).args(["--args", "./server", "plugin"]);
    let gdb = run(gdb);
    // Each side may choose another of a library function's names, so those are only counted.
    let theirs = gdb.stdout.lines().filter(|line| line.starts_with('#')).map(|line| {
        let (name, place) = (line.split(" (").next()?.rsplit(' ').next()?, line.rsplit_once("server.c:")?.1);
        Some(format!("{name}:{place}"))
    });
    let stack = first_row(outcome.assert_no_complaint())["stack"].take();
    let ours = frames(&stack).into_iter().map(|frame| {
        Some(format!(
            "{}:{}",
            frame.split([' ', '.']).next()?,
            frame.strip_suffix(')')?.rsplit_once("server.c:")?.1
        ))
    });
    // The first instruction belongs to several lines.
    let (ours, theirs): (Vec<_>, Vec<_>) = (ours.collect(), theirs.collect());
    assert!(
        ours[1..] == theirs[1..] && ours.contains(&Some(format!("inlined_step:{}", line_with("raise(")))),
        "{outcome}\n{gdb}"
    );
}

/// On x86-64, each stub has pushed a word by its last instruction, which only a first call comes to.
fn a_walk_starts_in_a_stub(kernel: &Kernel) {
    fetch(kernel, &["server"]);
    let program = fs::read(kernel.path("server")).unwrap();
    let stubs = object::File::parse(&*program)
        .unwrap()
        .section_by_name(".plt")
        .map(|it| (it.address(), it.size()))
        .unwrap();
    let starts = (stubs.0..stubs.0 + stubs.1).step_by(16).skip(1 + usize::from(IS_ARM));
    let hooks: Vec<_> =
        starts.map(|stub| format!("uprobe:./server:{:#x}", stub + if IS_ARM { 12 } else { 11 })).collect();
    let outcome = trace(
        kernel,
        "server malloc",
        "emitln (stack: task.ustack[1..])",
        &["-a", &hooks.join(","), "--format", "json"],
    );
    let rows = records(outcome.assert_no_complaint(), "record");
    let callers: Vec<_> = rows
        .iter()
        .map(|row| frames(&row["fields"]["stack"]))
        .map(|stack| (stack[0], stack[stack.len() - 1]))
        .collect();
    assert!(
        callers.iter().all(|(_, last)| *last == "_start") && callers.contains(&("first_caller", "_start")),
        "{outcome}"
    );
}

fn stripped_programs_have_names(kernel: &Kernel) {
    fetch(kernel, &["server-linked", "server-mini", "server-go-stripped"]);
    let source = "#attach sys_enter_getppid, sys_enter_clock_gettime
        unit asked() { guard task.name != \"sh\" && (syscall.name == \"getppid\" || args[0] == 2) { count(task.name, task.ustack) } }";
    // The debug file lies beside only one of the two.
    fs::create_dir(kernel.path("linked")).unwrap();
    fetch(kernel, &["server.debug"]);
    ["server.debug", "server-linked"]
        .iter()
        .for_each(|name| fs::rename(kernel.path(name), kernel.path(&format!("linked/{name}"))).unwrap());
    let command = "sh -c 'linked/server-linked plugin; ./server-mini plugin; ./server-go-stripped shallow'";
    let outcome = run(kernel.loader(&["--format", "json", "-e", source, "-c", command]));
    let entries = records(outcome.assert_no_complaint(), "state")[0]["entries"].take();
    let stack = |name: &str| {
        &entries
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["key"][0] == name)
            .unwrap_or_else(|| panic!("{outcome}"))["key"][1]
    };
    assert_eq!(own(stack("server-linked")), [&OWN[..5], &OWN[7..]].concat(), "{outcome}");
    assert_eq!(own(stack("server-mini")), [&OWN[..2], &OWN[3..5], &OWN[7..]].concat(), "{outcome}");
    let in_go = frames(stack("server-go-strip"));
    assert!(
        in_go.iter().filter(|frame| **frame == "main.nest").count() == 2
            && in_go.last() == Some(&"runtime.goexit"),
        "{outcome}"
    );
}

fn memleak_finds_what_is_not_freed(kernel: &Kernel) {
    fetch(kernel, &["server"]);
    let outcome =
        run(kernel.loader(&["--tool", "memleak", "--format", "json", "-c", "./server malloc malloc"]));
    let entries = records(&outcome, "state")[0]["entries"].take();
    let summed = |entry: &Value| json!([entry["key"][0], entry["value"]["count"], entry["value"]["sum"]]);
    let leaks: Vec<_> = entries
        .as_array()
        .unwrap()
        .iter()
        .map(summed)
        .filter(|leak| leak.to_string().contains("_caller"))
        .collect();
    assert_eq!(json!(leaks), json!([["second_caller", 2, 4004], ["first_caller", 2, 2002]]), "{outcome}");
}

/// No table of it is there before. Its file has gone when its stack is printed, and with that its inlined functions.
fn a_new_process_in_a_container_has_whole_stacks(vm: &Vm) {
    fetch(vm, &["server"]);
    let source = format!("{ON_CLOCK} {{ count(task.ustack) }} }}");
    let mut loader = Process::start(vm.loader(&["--format", "json", "-e", &source]));
    loader.wait_ready();
    let script = "exec 3<server 4<libplugin.so; mount -t tmpfs none /tmp; cd /tmp; cat <&3 >server; cat <&4 >libplugin.so
        chmod +x server; sleep 1 | ./server generated wait; sleep 1";
    run(vm.command("unshare", &["-m", "-p", "-f", "sh", "-c", script])).assert_status(0);
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    assert_eq!(
        own(&records(outcome.assert_no_complaint(), "state")[0]["entries"][0]["key"]),
        [&OWN[..2], &OWN[3..]].concat(),
        "{outcome}"
    );
}

fn only_a_trusted_perf_map_counts(vm: &Vm) {
    fetch(vm, &["server"]);
    let mut server = Process::start(vm.command("./server", &["wait", "generated", "wait"]));
    server.wait_stdout("waiting");
    let (source, id) = (format!("{ON_CLOCK} {{ emitln (stack: task.ustack) }} }}"), server.id().to_string());
    let path = format!("/tmp/perf-{id}.map");
    fs::write(&path, "0 ffffffffffff planted\n").unwrap();
    chown(&path, Some(65534), None).unwrap();
    let mut loader = Process::start(vm.loader(&["-e", &source, "-p", &id]));
    loader.wait_ready();
    server.send_line("");
    loader.wait_stdout("_start");
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    fs::remove_file(path).unwrap();
    outcome
        .assert_stdout_has(if IS_ARM { "\n    0xf" } else { "\n    0x7" })
        .assert_stderr_has("is not used, since it belongs to another user");
    assert!(!outcome.stdout.contains("planted"), "{outcome}");
}

fn a_kernel_stack_comes_apart(vm: &Vm) {
    let source = "#attach sys_enter_getppid, kprobe:__task_pid_nr_ns
        unit hit() { reg stack = task.kstack; emitln (whole: stack, length: stack.len(), first: stack[0], rest: stack[1..3], second: stack[1..][0]) }";
    let outcome =
        run(vm.loader(&["--format", "json", "--frames", "offset", "-e", source, "-c", "workload getppid=1"]));
    let rows = records(outcome.assert_no_complaint(), "record");
    assert!(rows.len() >= 2, "{outcome}");
    for row in rows.iter().map(|row| &row["fields"]) {
        let whole = frames(&row["whole"]);
        let expected = json!({ "whole": whole, "length": whole.len(), "first": whole[0], "rest": whole[1..3], "second": whole[1] });
        assert!(*row == expected && whole[0].contains("+0x"), "{outcome}");
    }
}
