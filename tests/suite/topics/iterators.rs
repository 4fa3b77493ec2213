//! `iter:task`, `iter:task_file` and `iter:task_vma`, against /proc.

use std::fs;

use crate::context::{Kernel, Vm};
use crate::process::Process;
use crate::worker;

tests! {
    Kernel: each_task_file_and_mapping_is_visited_once;
    VmOnly: more_output_than_the_buffer_holds_is_not_lost;
}

const ALL_THREE: &str = r#"
#init
unit first() { emitln "init" }

#attach iter:task
unit each_task() { emitln "task", args.task.comm }

#attach iter:task_file
unit each_file() {
    guard args.fd > 2 { emitln "file", args.fd, path(args.file) }
}

#attach iter:task_vma
unit each_mapping() { emitln f"mapping {args.vma.vm_start:x}-{args.vma.vm_end:x}" }
"#;

fn waiting(kernel: &Kernel, steps: &[&str]) -> Process {
    let mut process = Process::start(kernel.command("workload", &[steps, &["pid", "wait"]].concat()));
    process.next_line();
    process
}

fn each_task_file_and_mapping_is_visited_once(kernel: &Kernel) {
    let process = waiting(kernel, &["name=visited", "open=/dev/zero"]);
    let outcome = worker::load(kernel, &["-e", ALL_THREE, "-p", &process.id().to_string()]);
    let maps = fs::read_to_string(format!("/proc/{}/maps", process.id())).unwrap();
    let mappings = maps.lines().filter(|line| !line.ends_with("[vsyscall]"));
    let mappings = mappings.map(|line| format!("mapping {}", line.split(' ').next().unwrap()));
    let expected: Vec<_> =
        ["init", "task visited", "file 3 /dev/zero"].map(String::from).into_iter().chain(mappings).collect();
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&expected);
}

fn more_output_than_the_buffer_holds_is_not_lost(vm: &Vm) {
    let _process = waiting(vm, &[&["name=many"][..], &["open=/dev/zero"; 900]].concat());
    let source = "guard args.task.comm == \"many\" { emitln f\"{args.fd:200}\" }";
    let outcome = worker::load(vm, &["-a", "iter:task_file", "-e", source, "--buffer", "64K"]);
    let expected: Vec<_> = (0..903).map(|fd| format!("{fd:200}")).collect();
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&expected);
}
