//! The programs under `examples/`.

use aeonix_bpf::Source;
use serde_json::Value;

use crate::context::{Kernel, Tools};
use crate::files::{example, sources};
use crate::process::{Outcome, Process, Signal};
use crate::settings::settings;
use crate::worker;

tests! {
    Described: all_compile_without_a_warning;
    Kernel: hello, collatz, summary, processes, busiest, latency, threads;
}

fn all_compile_without_a_warning(_: &Tools) {
    for (_, path) in sources("examples") {
        let (Ok(diagnostics) | Err(diagnostics)) =
            aeonix_bpf::check(&Source::file(path, &[]), &settings().compiler_options());
        assert!(diagnostics.is_empty(), "{diagnostics}");
    }
}

#[track_caller]
fn load(kernel: &Kernel, name: &str, arguments: &[&str]) -> Outcome {
    let outcome = worker::load(kernel, &[&[example(kernel, name).as_str()], arguments].concat());
    outcome.assert_status(0).assert_no_complaint();
    outcome
}

fn hello(kernel: &Kernel) {
    load(kernel, "hello", &[]).assert_stdout(&["hello from the kernel"]);
}

fn threads(kernel: &Kernel) {
    load(kernel, "threads", &["-c", "workload child exit=0"]).assert_stdout(&[
        "by_size:",
        "  alone  2",
        "by_name:",
        "  workload  2",
    ]);
}

fn collatz(kernel: &Kernel) {
    load(kernel, "collatz", &[])
        .assert_stdout(&["below 10000 the longest path starts at 6171 and takes 261 steps"]);
}

fn summary(kernel: &Kernel) {
    let count = |command, kind| -> u64 {
        let outcome = load(kernel, "summary", &["-c", command]);
        let number = outcome.stdout.lines().find_map(|line| line.strip_prefix(kind)?.trim().parse().ok());
        number.unwrap_or_else(|| panic!("no line for {kind}\n{outcome}"))
    };
    assert_eq!(count("workload print=a print=b print=c", "writes"), 3);
    assert_eq!(count("workload getppid=1500", "other") - count("workload getppid=500", "other"), 1000);
}

fn processes(kernel: &Kernel) {
    let outcome = load(kernel, "processes", &["-c", "workload child exit=0"]);
    let events: Vec<_> = outcome.stdout.lines().filter_map(|line| line.split_once(' ')).collect();
    let [
        (parent, "runs a program"),
        (forker, "forks"),
        (child, "runs a program"),
        (first, "exits"),
        (last, "exits"),
    ] = events[..]
    else {
        panic!("these are not the events of one parent and one child\n{outcome}")
    };
    assert!(parent != child && [forker, first, last] == [parent, child, parent], "{outcome}");
}

fn busiest(kernel: &Kernel) {
    let path = example(kernel, "busiest");
    let mut loader = Process::start(kernel.loader(&[&path, "-c", "workload getppid=forever"]));
    loader.wait_stdout("calls:\n  workload ");
    loader.signal(Signal::INT);
    loader.finish().assert_status(0).assert_no_complaint();
}

fn latency(kernel: &Kernel) {
    let outcome =
        load(kernel, "latency", &["--set", "slow=50ms", "--format", "json", "-c", "workload sleep=80"]);
    let lines: Vec<Value> = outcome.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let sleep =
        lines.iter().map(|line| &line["fields"]).find(|fields| fields["call"] == libc::SYS_clock_nanosleep);
    assert!(
        sleep.is_some_and(|sleep| sleep["name"] == "workload" && sleep["ms"].as_i64() >= Some(80)),
        "{outcome}"
    );
    assert!(lines.last().unwrap()["value"]["max"].as_i64() >= Some(80_000), "{outcome}");
}
