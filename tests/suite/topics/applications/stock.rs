//! Profiles of programs as their distribution builds them.

use std::os::unix::process::CommandExt;

use super::{frames, records};
use crate::context::Kernel;
use crate::process::{Outcome, Process, run};

tests! {
    OneKernel: redis_s_samples_reach_their_start, python_s_samples_reach_their_start, node_s_hot_function_is_the_widest;
}

const ENOUGH: u64 = 200;

/// Samples a process until there are enough, however slow the machine is.
fn profile(kernel: &Kernel, process: &Process, flags: &[&str]) -> Outcome {
    let source =
        format!("state taken = 0\ncount(task.ustack)\ntaken += 1\nguard taken >= {ENOUGH} {{ stop() }}");
    run(kernel.loader(
        &[
            &["-a", "profile:hz:99", "-e", &source, "--format", "json", "-p", &process.id().to_string()],
            flags,
        ]
        .concat(),
    ))
}

/// At least 95% of the samples end in one of these, and the rest say that they do not.
#[track_caller]
fn assert_whole(outcome: &Outcome, is_outermost: impl Fn(&[&str]) -> bool) {
    let (mut whole, mut all) = (0, 0);
    for entry in records(outcome, "state")[0]["entries"].as_array().unwrap() {
        let (stack, count) = (frames(&entry["key"]), entry["value"].as_u64().unwrap());
        assert!(is_outermost(&stack) || stack.last() == Some(&"[incomplete]"), "{stack:?}");
        assert!(!stack.iter().any(|frame| frame.starts_with("0x")), "{stack:?}");
        (whole, all) = (whole + if is_outermost(&stack) { count } else { 0 }, all + count);
    }
    println!("{whole} of {all} samples are whole");
    assert!(all >= ENOUGH && whole * 100 >= all * 95, "{outcome}");
}

fn redis_s_samples_reach_their_start(kernel: &Kernel) {
    // Debian's server is this program under another name, which needs no package that starts a service.
    let mut server =
        kernel.command("redis-check-rdb", &["--port", "0", "--unixsocket", "socket", "--save", ""]);
    server.arg0("redis-server");
    let mut server = Process::start(server);
    server.wait_stdout("to accept connections");
    let _load = Process::start(
        kernel.command("redis-benchmark", &["-s", "socket", "-q", "-l", "-P", "16", "-n", "2000"]),
    );
    // The C library has no name for the start of another thread.
    assert_whole(&profile(kernel, &server, &[]), |stack| match stack {
        [.., "main", _, "__libc_start_main", "_start"] => true,
        [.., start, clone] => [start, clone].iter().all(|frame| frame.starts_with("libc.so")),
        _ => false,
    });
}

fn python_s_samples_reach_their_start(kernel: &Kernel) {
    let script = "def fib(n: int) -> int: return n if n < 2 else fib(n - 1) + fib(n - 2)
print('begun', flush=True)
while True: sorted(map(str, range(300)), key=lambda text: fib(len(text) + 3))";
    let mut python = Process::start(kernel.command("/usr/bin/python3", &["-I", "-S", "-c", script]));
    python.wait_stdout("begun");
    assert_whole(&profile(kernel, &python, &[]), |stack| {
        stack.contains(&"Py_BytesMain") && stack.ends_with(&["_start"])
    });
}

/// `pprof` is what `go tool pprof` runs.
fn node_s_hot_function_is_the_widest(kernel: &Kernel) {
    let script = "function hot(n) { let sum = 0; for (let i = 0; i < n; i++) sum = (sum * 31 + i) | 0; return sum }
        function outer() { for (let round = 0; ; round++) { hot(1e6); if (round == 20) require('fs').writeSync(1, 'warm') } }
        outer()";
    let mut node =
        Process::start(kernel.command("node", &["--perf-basic-prof", "--no-turbo-inlining", "-e", script]));
    node.wait_stdout("warm");
    let outcome = profile(kernel, &node, &["--pprof", "cpu.pb.gz"]);
    _ = std::fs::remove_file(format!("/tmp/perf-{}.map", node.id()));
    drop(node);
    let entries = records(&outcome, "state")[0]["entries"].take();
    let widest = frames(&entries[0]["key"]);
    assert!(widest[0].contains("hot") && widest.ends_with(&["_start"]), "{outcome}");

    let report = run(kernel.command("pprof", &["-top", "-sample_index=samples", "cpu.pb.gz"]));
    let first = report.assert_status(0).stdout.lines().skip_while(|line| !line.contains("flat%")).nth(1);
    // The function may have samples in other stacks too.
    let flat =
        first.filter(|row| row.contains("hot")).and_then(|row| row.split_whitespace().next()?.parse().ok());
    let values: Vec<u64> =
        entries.as_array().unwrap().iter().map(|it| it["value"].as_u64().unwrap()).collect();
    assert!(flat.is_some_and(|flat: u64| (values[0]..=values.iter().sum()).contains(&flat)), "{report}");
}
