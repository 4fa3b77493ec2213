//! `--flamegraph` and `--format folded`, with real stacks.

use std::fs;

use crate::context::Kernel;
use crate::worker;

tests! {
    OneKernel: the_hot_function_is_the_widest, stacks_fold_from_the_outermost_frame, a_frame_is_drawn_in_one_piece,
        a_graph_that_cannot_be_made_fails_early, a_trace_without_stacks_says_so,
        a_fault_still_leaves_the_graph, the_graph_owns_up_to_losses, a_deep_graph_hangs_from_the_top;
}

#[derive(Debug)]
pub struct Frame {
    /// As it stands in the XML.
    pub name: String,
    start: u64,
    weight: u64,
    /// In percent.
    width: f64,
    /// From the top.
    y: u64,
}

pub fn read_frames(path: &str) -> Vec<Frame> {
    let svg = fs::read_to_string(path).unwrap();
    let frame = |group: &str| {
        let attribute = |name: &str| Some(group.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0);
        Some(Frame {
            name: group.split_once("</title>")?.0.rsplit_once(" (")?.0.to_owned(),
            start: attribute("fg:x")?.parse().ok()?,
            weight: attribute("fg:w")?.parse().ok()?,
            width: attribute("width")?.strip_suffix('%')?.parse().ok()?,
            y: attribute("y")?.parse().ok()?,
        })
    };
    svg.split("<g><title>").skip(1).map(|group| frame(group).expect(group)).collect()
}

fn weights(frames: &[Frame], name: &str) -> Vec<u64> {
    frames.iter().filter(|frame| frame.name == name).map(|frame| frame.weight).collect()
}

/// Callers are at least as wide as what they call, so the contest is among the frames that do not call the hot one.
fn the_hot_function_is_the_widest(kernel: &Kernel) {
    // Starting and ending a process can take as long as the spinning, in an emulator on a busy machine.
    let (source, path) = ("guard task.name == \"working\" { count(task.ustack) }", kernel.path("cpu.svg"));
    let command = "workload name=working getppid=100 spin=1500 nested name=done";
    worker::load(kernel, &["-a", "profile:hz:99", "-e", source, "--flamegraph", &path, "-c", command])
        .assert_status(0);
    let frames = read_frames(&path);
    let hot = frames.iter().filter(|frame| frame.name == "aeonix_spin").max_by_key(|frame| frame.weight);
    let hot = hot.unwrap_or_else(|| panic!("the hot function is missing: {frames:#?}"));
    let overlaps =
        |frame: &Frame| frame.start < hot.start + hot.weight && hot.start < frame.start + frame.weight;
    // One deep stack turns the graph upside down.
    let root = frames.iter().find(|frame| frame.name == "all").unwrap();
    let depth = |frame: &Frame| frame.y.abs_diff(root.y);
    let mut rivals = frames.iter().filter(|frame| depth(frame) > depth(hot) || !overlaps(frame));
    assert!(hot.width > 50.0 && rivals.all(|frame| frame.width < hot.width), "{frames:#?}");
}

fn stacks_fold_from_the_outermost_frame(kernel: &Kernel) {
    let path = kernel.path("graph.svg");
    let source = "expose state stacks: map<(kstack, ustack, string), int>\nexpose state calls: map<int, int>\n\
                  #attach sys_enter\nunit hit() {\n\
                      guard syscall.name == 'getppid' { stacks[(task.kstack, task.ustack, task.name)] += 1; calls[1] += 1 }\n\
                  }\n\
                  #final\nunit last() { emitln stacks }";
    let arguments =
        ["-e", source, "--format", "folded", "--flamegraph", &path, "-c", "workload nested nested"];
    let outcome = worker::load(kernel, &arguments);
    outcome
        .assert_status(0)
        .assert_stderr_has("calls:\n  1  2\n")
        .assert_stderr_has(&format!("wrote {path}"));
    // The map was printed twice, and counts once.
    let (user, kernel_part) = outcome.stdout.split_once(";aeonix_outer;aeonix_middle;aeonix_inner;").unwrap();
    assert!(user.starts_with("workload;") && kernel_part.ends_with(" 2\n"), "{outcome}");
    assert_eq!(outcome.stdout.lines().count(), 1, "{outcome}");
    assert_eq!(weights(&read_frames(&path), "aeonix_inner"), [2]);
}

/// As whole lines, these stacks sort as `a`, `a2`, `a;…`.
fn a_frame_is_drawn_in_one_piece(kernel: &Kernel) {
    let path = kernel.path("graph.svg");
    let source = "state none: ustack\n\
                  guard syscall.name == 'getppid' { emitln \"a\", none; emitln \"a2\", none; emitln (name: \"a\", at: task.ustack) }";
    let arguments = ["-a", "sys_enter", "-e", source, "--flamegraph", &path, "-c", "workload nested"];
    worker::load(kernel, &arguments).assert_status(0).assert_stdout_has("    aeonix_inner\n");
    let frames = read_frames(&path);
    assert_eq!(["a", "a2", "aeonix_inner"].map(|name| weights(&frames, name)), [[2], [1], [1]]);
}

fn a_graph_that_cannot_be_made_fails_early(kernel: &Kernel) {
    let stacks = kernel.compile("state none: ustack\n#final\nunit last() { count(none) }", &[]);
    let names = kernel.compile("count(task.name)", &[]);
    let cases: [(&[&str], _, _); 4] = [
        (&[&stacks, "--flamegraph", "absent/graph.svg"], 1, "cannot write absent/graph.svg"),
        (&[&stacks, "--flamegraph", &stacks], 2, "--flamegraph would overwrite the program"),
        (&[&stacks, "--flamegraph", "both", "-o", "./both"], 2, "both name"),
        (&[&names, "--flamegraph", "graph.svg"], 2, "the program prints no stacks"),
    ];
    for (arguments, status, complaint) in cases {
        let outcome = worker::load(kernel, &[arguments, &["-c", "workload print=started"]].concat());
        assert_eq!(outcome.assert_status(status).assert_stderr_has(complaint).stdout, "");
    }
    worker::load(kernel, &[&stacks, "--flamegraph", "/dev/full", "-c", "workload"])
        .assert_status(1)
        .assert_stderr_has("cannot write /dev/full: No space left");
}

fn a_trace_without_stacks_says_so(kernel: &Kernel) {
    let (source, path) = ("guard syscall.name == 'getppid' { count(task.ustack) }", kernel.path("graph.svg"));
    worker::load(kernel, &["-a", "sys_enter", "-e", source, "--flamegraph", &path, "-c", "workload"])
        .assert_status(0)
        .assert_stderr_has("warning: no stacks were recorded");
    assert!(fs::read_to_string(path).unwrap().contains("No stacks were recorded"));
}

fn a_fault_still_leaves_the_graph(kernel: &Kernel) {
    let source = "state zero = 0\n#attach sys_enter\nunit hit() { guard syscall.name == 'getppid' { emitln task.ustack } }\n\
                  #final\nunit last() { emitln 1 / zero }";
    let path = kernel.path("graph.svg");
    worker::load(kernel, &["-e", source, "--flamegraph", &path, "-c", "workload nested"])
        .assert_status(1)
        .assert_stderr_has("division by zero");
    assert_eq!(weights(&read_frames(&path), "aeonix_inner"), [1]);
}

fn the_graph_owns_up_to_losses(kernel: &Kernel) {
    let source = "state none: ustack\n#capacity 1\nexpose state stacks: map<(string, ustack), int>\n\
                  #attach sys_enter\nunit hit() { guard syscall.name == 'getppid' { stacks[(task.name, none)] += 1 } }";
    let (path, command) = (kernel.path("graph.svg"), "workload getppid=2 name=other getppid=3");
    worker::load(kernel, &["-e", source, "--flamegraph", &path, "-c", command]).assert_status(0);
    assert_eq!(weights(&read_frames(&path), "all"), [2]);
    assert!(fs::read_to_string(path).unwrap().contains(">losses during the trace: 3<"));
}

fn a_deep_graph_hangs_from_the_top(kernel: &Kernel) {
    let path = kernel.path("graph.svg");
    for (depth, top) in [(50, "49"), (51, "all")] {
        let source = format!("state none: ustack\nemitln {:?}, none", Vec::from_iter(0..depth));
        worker::load(kernel, &["-e", &source, "--flamegraph", &path]).assert_status(0);
        assert_eq!(read_frames(&path).iter().min_by_key(|frame| frame.y).unwrap().name, top);
    }
}
