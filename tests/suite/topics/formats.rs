//! What holds in every format: traced text stays text, and output that cannot be written is never lost silently.

use std::os::fd::AsRawFd;
use std::{fs, io};

use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::Value;

use super::flame_graphs::read_frames;
use super::losses::reported;
use crate::context::{Kernel, Tools, is_in_vm};
use crate::process::{Process, run};
use crate::worker;

tests! {
    Anywhere: the_interpreter_fails_on_a_full_disk;
    OneKernel: hostile_names_stay_text, the_loader_fails_on_a_full_disk, a_full_disk_ends_a_trace,
        a_stalled_reader_costs_events_not_memory;
}

const FORMATS: [&str; 4] = ["text", "json", "csv", "folded"];

/// For slow tests. The kernel has no part in what sets the formats apart, so one is enough for an emulator.
fn formats_worth_the_time() -> &'static [&'static str] {
    if is_in_vm() { &FORMATS[..1] } else { &FORMATS }
}

/// A name as the workload takes it, then as it is in JSON once parsed, in CSV, folded, and in SVG.
const NAMES: [[&str; 5]; 7] = [
    ["=cmd|'/c'!A1", "=cmd|'/c'!A1", "'=cmd|'/c'!A1", "=cmd|'/c'!A1", "=cmd|&apos;/c&apos;!A1"],
    ["%09@a,\";-b", "\t@a,\";-b", r#""\t@a,"";'-b""#, r#"\t@a,"\x3b-b"#, r"\t@a,&quot;\x3b-b"],
    ["a 9%0ab 9", "a 9\nb 9", r"a 9\nb 9", r"a 9\nb\x209", r"a 9\nb\x209"],
    ["<script>&]]>", "<script>&]]>", "<script>&]]>", "<script>&]]>", "&lt;script&gt;&amp;]]&gt;"],
    ["%1b[2J%ff", "\x1b[2J\\xff", r"\x1b[2J\xff", r"\x1b[2J\xff", r"\x1b[2J\xff"],
    ["# %ef%bf%bfx", "# \u{ffff}x", "# \u{ffff}x", r"\x23 \u{ffff}x", r"\x23 \u{ffff}x"],
    ["-12", "-12", "'-12", "-12", "-12"],
];

fn hostile_names_stay_text(kernel: &Kernel) {
    let source = "state none: ustack\n#attach sys_enter\n\
                  unit hit() { guard syscall.name == 'getppid' { emitln (name: task.name, stack: none) } }";
    let (object, graph) = (kernel.compile(source, &[]), kernel.path("graph.svg"));
    let steps = NAMES.iter().flat_map(|[name, ..]| [format!("name={name}"), "getppid=1".to_owned()]);
    let command = format!("workload {}", shell_words::join(steps));
    let lines = |format| -> Vec<String> {
        let outcome =
            worker::load(kernel, &[&object, "--format", format, "--flamegraph", &graph, "-c", &command]);
        outcome.assert_status(0).stdout.lines().map(String::from).collect()
    };
    let name = |line: &String| serde_json::from_str::<Value>(line).unwrap()["fields"]["name"].take();
    assert_eq!(lines("json").iter().map(name).collect::<Vec<_>>(), NAMES.map(|names| names[1]));
    assert_eq!(lines("csv")[1..], NAMES.map(|names| format!("{},", names[2])));
    assert_eq!(lines("folded"), NAMES.map(|names| format!("{} 1", names[3])));

    let mut drawn: Vec<_> = read_frames(&graph).into_iter().map(|frame| frame.name).collect();
    let mut expected: Vec<_> = NAMES.iter().map(|names| names[4]).chain(["all"]).collect();
    drawn.sort_unstable();
    expected.sort_unstable();
    assert_eq!(drawn, expected);
    assert_eq!(fs::read_to_string(graph).unwrap().matches("<script").count(), 1, "only the graph's own");
}

/// Prints something in every format.
const MAP: &str = "expose state calls: map<string, int>\ncalls[\"read\"] += 1";

fn the_interpreter_fails_on_a_full_disk(tools: &Tools) {
    tools.write("probe.ax", MAP);
    for format in FORMATS {
        run(tools.command("sh", &["-c", &format!("aeonix-bpf run probe.ax --format {format} > /dev/full")]))
            .assert_status(1)
            .assert_stderr_has("cannot write the output: No space left");
    }
}

fn the_loader_fails_on_a_full_disk(kernel: &Kernel) {
    let object = kernel.compile(MAP, &[]);
    for format in FORMATS {
        for (path, complaint) in [("/dev/full", "the output: No space left"), (".", ".: Is a directory")] {
            worker::load(kernel, &[&object, "--format", format, "-o", path])
                .assert_status(1)
                .assert_stderr_has(&format!("cannot write {complaint}"));
        }
    }
}

fn a_full_disk_ends_a_trace(kernel: &Kernel) {
    let object = kernel.compile("state none: ustack\n#attach sys_enter\nunit hit() { emitln none }", &[]);
    for format in formats_worth_the_time() {
        let command = "workload getppid=1 sleep=600000";
        worker::load(kernel, &[&object, "--format", format, "-o", "/dev/full", "-c", command])
            .assert_status(1)
            .assert_stderr_has("cannot write the output: No space left");
    }
}

/// The events are 30 MB of output, of which the buffer, a batch and the pipe hold a small part.
fn a_stalled_reader_costs_events_not_memory(kernel: &Kernel) {
    const EVENTS: u64 = 30_000;
    const MOST_GROWTH_KIB: u64 = 8 << 10;
    let text = "x".repeat(1000);
    let source = format!(
        "state none: ustack\n#attach sys_enter\nunit hit() {{ guard syscall.name == 'getppid' {{ emitln \"{text}\", none }} }}"
    );
    let object = kernel.compile(&source, &[]);
    for &format in formats_worth_the_time() {
        let steps = ["wait", &format!("getppid={EVENTS}"), "print=made", "wait"];
        let mut workload = Process::start(kernel.command("workload", &steps));
        let id = workload.id().to_string();
        let arguments = [&object, "--format", format, "--buffer", "16K", "--strict", "-p", &id];
        let (mut loader, pipe) = Process::start_unread(kernel.loader(&arguments));
        loader.wait_ready();
        let before = resident_kib(&loader);
        workload.send_line("");
        workload.wait_stdout("made");
        let growth = resident_kib(&loader).saturating_sub(before);
        assert!(growth < MOST_GROWTH_KIB, "{format}: the loader grew by {growth} KiB");

        workload.finish().assert_status(0);
        let printed = io::read_to_string(pipe).unwrap().matches(&text).count() as u64;
        let outcome = loader.finish();
        assert_eq!(printed + reported(outcome.assert_status(3), "lost"), EVENTS, "{format}\n{outcome}");
        assert!(printed < EVENTS / 10, "{format}: {printed} events were held somewhere");
    }
}

/// `/proc` may be another PID namespace's, and a process's descriptor gives its number there.
fn resident_kib(process: &Process) -> u64 {
    let number = |path: String, name: &str| -> u64 {
        let text = fs::read_to_string(path).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        value.trim_end_matches("kB").trim().parse().unwrap()
    };
    let handle = pidfd_open(Pid::from_raw(process.id() as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let id = number(format!("/proc/self/fdinfo/{}", handle.as_raw_fd()), "Pid:");
    number(format!("/proc/{id}/status"), "RssAnon:")
}
