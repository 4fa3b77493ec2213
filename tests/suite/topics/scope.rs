//! `-c`, `-p` and `--attach`.

use std::fs;

use crate::context::Kernel;
use crate::process::{Outcome, Process, Signal, run};
use crate::worker;

tests! {
    Kernel: a_command_is_seen_from_its_execve, only_the_command_and_its_descendants_are_seen,
        a_command_is_split_but_not_expanded, the_commands_status_is_passed_on, a_command_ends_with_the_trace,
        a_process_is_seen_with_old_and_new_descendants, a_process_outlives_the_trace,
        a_loader_inside_the_scope_is_not_seen, scopes_work_inside_a_pid_namespace,
        an_object_serves_any_hook_without_its_source, children_get_the_first_descriptor_limit;
}

const COUNTER: &str = "expose state calls = 0\nguard syscall.name == 'getppid' { calls += 1 }";

fn a_command_is_seen_from_its_execve(kernel: &Kernel) {
    for hook in ["sys_enter", "sys_exit"] {
        let source = "emitln syscall.name; assert(task.name == \"workload\")";
        let outcome = worker::load(kernel, &["-a", hook, "-e", source, "-c", "workload"]);
        outcome.assert_no_complaint();
        let calls: Vec<_> = outcome.assert_status(0).stdout.lines().collect();
        assert!(
            calls[0] == "execve" && !calls[1..].contains(&"execve"),
            "one execve must come first\n{outcome}"
        );
        assert_eq!(
            calls.last() == Some(&"exit_group"),
            hook == "sys_enter",
            "exit_group never returns\n{outcome}"
        );
    }
}

fn only_the_command_and_its_descendants_are_seen(kernel: &Kernel) {
    let command = "workload getppid=1 child getppid=20 child print=waiting wait threads=0,1 getppid=150";
    let mut loader = Process::start(kernel.loader(&["-a", "sys_enter", "-e", COUNTER, "-c", command]));
    loader.wait_stdout("waiting");
    run(kernel.command("workload", &["getppid=4000"])).assert_status(0);
    loader.finish().assert_status(0).assert_stdout(&["waiting", "calls: 321"]);
}

fn a_command_is_split_but_not_expanded(kernel: &Kernel) {
    let command = r#"workload 'print=a  b' "print=$HOME" print=*\;"#;
    worker::load(kernel, &["-a", "sys_enter", "-e", COUNTER, "-c", command])
        .assert_stdout(&["a  b", "$HOME", "*;", "calls: 0"]);
}

fn the_commands_status_is_passed_on(kernel: &Kernel) {
    for (command, status) in [("workload exit=42", 42), ("sh -c 'kill -9 $$'", 137)] {
        worker::load(kernel, &["-a", "sys_enter", "-e", COUNTER, "--strict", "-c", command])
            .assert_status(status);
    }
    worker::load(kernel, &["-e", "emitln 1", "-c", "workload print=2 exit=9"])
        .assert_stdout(&["1", "2"])
        .assert_stderr_has("nothing is traced")
        .assert_status(9);
}

fn a_command_ends_with_the_trace(kernel: &Kernel) {
    let stubborn = "sh -c 'trap \"\" TERM; exec workload pid sleep=600000'";
    for command in ["workload pid sleep=600000", stubborn] {
        let mut loader = Process::start(kernel.loader(&["-a", "sys_enter", "-e", COUNTER, "-c", command]));
        let id = loader.next_line();
        loader.signal(Signal::TERM);
        loader.wait_exit();
        assert!(!fs::exists(format!("/proc/{id}")).unwrap(), "process {id} was left behind");
        loader.finish().assert_status(0).assert_stdout_has("calls: ");
    }
}

fn a_process_is_seen_with_old_and_new_descendants(kernel: &Kernel) {
    let steps = [
        "getppid=1000",
        "child",
        "child",
        "print=waiting",
        "wait",
        "getppid=5",
        "child",
        "getppid=20",
        "exit=9",
    ];
    let mut workload = Process::start(kernel.command("workload", &steps));
    workload.wait_stdout("waiting");
    let id = workload.id().to_string();
    let mut loader = Process::start(kernel.loader(&["-a", "sys_enter", "-e", COUNTER, "-p", &id]));
    loader.wait_ready();
    run(kernel.command("workload", &["getppid=300"])).assert_status(0);
    workload.send_line("");
    loader.finish().assert_status(0).assert_stdout(&["calls: 25"]);
}

fn a_process_outlives_the_trace(kernel: &Kernel) {
    let workload = Process::start(kernel.command("workload", &["wait", "exit=9"]));
    let id = workload.id().to_string();
    worker::load(kernel, &["-a", "sys_enter", "-e", COUNTER, "--duration", "50ms", "-p", &id])
        .assert_status(0)
        .assert_stdout(&["calls: 0"]);
    workload.finish().assert_status(9);
}

/// Runs a shell script, in which `LOADER` stands for the loader with these arguments, unquoted.
pub fn in_shell(kernel: &Kernel, prefix: &[&str], script: &str, arguments: &[&str]) -> Outcome {
    kernel.check_scope(arguments);
    let script = script.replace("LOADER", &format!("aeonix-load {}", arguments.join(" ")));
    let words = [prefix, &["sh", "-c", &script]].concat();
    run(kernel.command(words[0], &words[1..]))
}

fn a_loader_inside_the_scope_is_not_seen(kernel: &Kernel) {
    // The loader makes this call (bpf) at every tick, and the shell never does.
    let source = kernel.write("probe.ax", COUNTER.replace("getppid", "bpf"));
    in_shell(
        kernel,
        &[],
        "LOADER; exit $?",
        &[&source, "-a", "sys_enter", "--duration", "200ms", "-p", "$$"],
    )
    .assert_status(0)
    .assert_stdout(&["calls: 0"]);
}

fn scopes_work_inside_a_pid_namespace(kernel: &Kernel) {
    let source = kernel.write("probe.ax", COUNTER);
    let inside = |scope: &[&str]| {
        let arguments = [&[&source, "-a", "sys_enter"], scope].concat();
        in_shell(kernel, &["unshare", "-p", "-f"], "LOADER; exit $?", &arguments)
    };
    // The session and the process group began outside, so their ids are 0 here.
    inside(&["-c", "'workload getsid=1 getpgid=1 getppid=2 child getppid=5'"])
        .assert_status(0)
        .assert_stdout(&["calls: 7"]);

    // /proc is the namespace's own or else the outer one.
    let script = "mkfifo go; workload child wait getppid=2 child getppid=5 <go & exec 3>go; \
                  LOADER 2>&1 | { read ready; workload getppid=100; echo >&3; cat; }";
    for own_proc in ["true", "mount -t proc proc /proc"] {
        let script = format!("rm -f go; {own_proc}; {script}");
        in_shell(kernel, &["unshare", "-m", "-p", "-f"], &script, &[&source, "-a", "sys_enter", "-p", "$!"])
            .assert_stdout(&["calls: 7"]);
    }
}

fn an_object_serves_any_hook_without_its_source(kernel: &Kernel) {
    kernel.write("words.ax", "expose unit say() { emitln \"hit\" }");
    let object = kernel.compile("link words\nwords.say()", &[]);
    ["words.ax", "probe.ax"].iter().for_each(|name| fs::remove_file(kernel.path(name)).unwrap());
    worker::load(kernel, &[&object]).assert_stdout(&["hit"]);
    let hooks = ["-a", "sched_process_exec", "--attach", "sched_process_fork"];
    worker::load(kernel, &[&[&object, "-c", "workload child"], &hooks[..]].concat())
        .assert_stdout(&["hit", "hit", "hit"])
        .assert_status(0);
}

fn children_get_the_first_descriptor_limit(kernel: &Kernel) {
    // Each arm is a program with a descriptor, which makes more than the limit allows.
    let arms: String = (1000..1040).map(|number| format!("{number} => {{ emitln {number} }}\n")).collect();
    let source = format!(
        "#attach sys_enter\nunit hit() {{ dispatch syscall.number {{\n{arms}}} }}\n\
         #final\nunit last() {{ spawn \"sh -c 'ulimit -n'\" }}"
    );
    let source = kernel.write("probe.ax", source);
    in_shell(kernel, &[], "ulimit -S -n 32; LOADER", &[&source, "-c", "\"sh -c 'ulimit -n'\""])
        .assert_stdout(&["32", "32"])
        .assert_status(0);
}
