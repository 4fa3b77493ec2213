//! Stacks and symbols, from processes that are gone by the time they print.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::architecture::GETPPID_FUNCTION;
use crate::architecture::SYSCALL_ENTRY;
use crate::context::{Kernel, Tools, Vm};
use crate::preemption::Voluntary;
use crate::process::{Outcome, Process, Signal, run};
use crate::settings::settings;

tests! {
    Kernel: a_user_stack_prints_below_its_row, one_stack_in_many_processes_is_one_key,
        each_stack_gets_the_names_of_its_time, a_running_process_is_followed, lost_mappings_are_reported;
    VmOnly: a_kernel_stack_starts_at_its_hook, symbols_name_addresses, a_container_has_its_own_files,
        a_loader_in_a_namespace_finds_its_processes, hidden_kernel_addresses_are_reported;
}

pub const NESTED: [&str; 3] = ["aeonix_inner", "aeonix_middle", "aeonix_outer"];
pub const RENAMED: [&str; 3] = ["aeonix_other", "aeonix_middle", "aeonix_outer"];

pub const COUNT_STACKS: &str = "guard syscall.name == 'getppid' { count(task.ustack) }";

/// Writes a copy of the workload, in which the innermost function of its `nested` step has another name.
pub fn write_renamed(tools: &Tools) -> String {
    let mut program = fs::read(settings().programs().join("workload")).unwrap();
    let names = {
        use object::{Object, ObjectSection};
        let file = object::File::parse(&*program).unwrap();
        file.section_by_name(".strtab").unwrap().file_range().unwrap().0 as usize
    };
    let at = names + program[names..].windows(13).position(|name| name == b"aeonix_inner\0").unwrap();
    program[at..][..12].copy_from_slice(RENAMED[0].as_bytes());
    // A child that another test forks would keep the file open for writing, and so from being run.
    let (plain, path) = (tools.write("plain", program), tools.path("renamed"));
    run(tools.command("cp", &[&plain, &path])).assert_status(0);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path
}

fn objects(outcome: &Outcome) -> Vec<Value> {
    outcome.assert_status(0).stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The three innermost frames of each key of the one map that was printed, with its value.
pub fn counted(outcome: &Outcome) -> Value {
    let entries = objects(outcome.assert_no_complaint())[0]["entries"].take();
    let top = |entry: &Value| {
        json!([entry["key"].as_array().unwrap().iter().take(3).collect::<Vec<_>>(), entry["value"]])
    };
    entries.as_array().unwrap().iter().map(top).collect()
}

pub fn counter(kernel: &Kernel, source: &str, scope: &[&str]) -> Process {
    let mut loader = Process::start(
        kernel.loader(&[&["-a", "sys_enter", "--format", "json", "-e", source], scope].concat()),
    );
    loader.wait_ready();
    loader
}

fn a_user_stack_prints_below_its_row(kernel: &Kernel) {
    let source = "guard syscall.name == 'getppid' { emitln (stack: task.ustack, name: task.name) }";
    let outcome = run(kernel.loader(&["-a", "sys_enter", "-e", source, "-c", "workload nested"]));
    let lines: Vec<_> = outcome.assert_status(0).assert_no_complaint().stdout.lines().take(6).collect();
    assert_eq!(
        lines,
        [
            "name",
            "workload",
            "    aeonix_inner",
            "    aeonix_middle",
            "    aeonix_outer",
            "    workload::take"
        ]
    );
}

fn one_stack_in_many_processes_is_one_key(kernel: &Kernel) {
    let command = "sh -c 'workload nested & workload nested & workload nested; wait'";
    let source = "guard task.name == \"workload\" && syscall.name == 'getppid' { count(task.ustack) }";
    assert_eq!(counted(&counter(kernel, source, &["-c", command]).finish()), json!([[NESTED, 3]]));
}

fn each_stack_gets_the_names_of_its_time(kernel: &Kernel) {
    write_renamed(kernel);
    let command = "sh -c 'workload nested exec=./renamed,nested,sleep=200; rm renamed'";
    let source = "guard task.name != \"sh\" && syscall.name == 'getppid' { count(task.ustack) }";
    let outcome = counter(kernel, source, &["-c", command]).finish();
    assert_eq!(counted(&outcome), json!([[NESTED, 1], [RENAMED, 1]]));

    // Only the addresses tell apart two runs of one program in one process.
    let outcome = counter(kernel, COUNT_STACKS, &["-c", "workload nested exec=workload,nested"]).finish();
    assert_eq!(counted(&outcome), json!([[NESTED, 2]]));
}

fn a_running_process_is_followed(kernel: &Kernel) {
    let path = write_renamed(kernel);
    let steps = ["threads=0", "print=started", "wait", "nested", "nested", "exec=workload,child,nested"];
    let mut process = Process::start(kernel.command(&path, &steps));
    process.wait_stdout("started");
    fs::remove_file(path).unwrap();
    let loader = counter(kernel, COUNT_STACKS, &["-p", &process.id().to_string()]);
    process.send_line("");
    process.finish().assert_status(0);
    assert_eq!(counted(&loader.finish()), json!([[RENAMED, 2], [NESTED, 1]]));
}

fn lost_mappings_are_reported(kernel: &Kernel) {
    let mut steps = vec!["cpu=0", "print=started", "wait"];
    // Each maps a page of executable memory.
    steps.extend(["syscall=mmap,0,4096,5,34,-1,0"; 4000]);
    let mut process = Process::start(kernel.command("workload", &steps));
    process.wait_stdout("started");
    let loader = counter(kernel, COUNT_STACKS, &["--strict", "-p", &process.id().to_string()]);
    loader.signal(Signal::STOP);
    process.send_line("");
    process.finish().assert_status(0);
    loader.signal(Signal::CONT);
    loader.finish().assert_status(3).assert_stderr_has("events: they told what processes had mapped");
}

fn a_kernel_stack_starts_at_its_hook(vm: &Vm) {
    let _trampolines = Voluntary::begin();
    let source = r#"
        unit show() { emitln (hook: probe.name, stack: task.kstack) }
        #attach kprobe:__task_pid_nr_ns, fentry:__task_pid_nr_ns
        unit function() { show() }
        #attach sys_enter_getppid
        unit call() { show() }
    "#;
    let outcome = run(vm.loader(&["--format", "json", "-e", source, "-c", "workload nested"]));
    let rows = objects(outcome.assert_no_complaint());
    let has = |hook: &str, first: &str, later: &str| {
        rows.iter().map(|row| &row["fields"]).filter(|fields| fields["hook"] == hook).any(|fields| {
            let frames: Vec<_> = fields["stack"].as_array().unwrap().iter().flat_map(Value::as_str).collect();
            frames[0].starts_with(first) && frames[1..].iter().any(|frame| frame.contains(later))
        })
    };
    let starts_at = |first| has("sys_enter_getppid", first, SYSCALL_ENTRY);
    assert!(starts_at("syscall_trace_enter") || starts_at("trace_syscall_enter"), "{}", outcome.stdout);
    for hook in ["kprobe:__task_pid_nr_ns", "fentry:__task_pid_nr_ns"] {
        assert!(has(hook, "__task_pid_nr_ns", "sys_getppid"), "{}", outcome.stdout);
    }
}

fn symbols_name_addresses(vm: &Vm) {
    let source = r#"
        #attach fentry:@
        unit entered() {
            reg read = kernel_address("vfs_read")
            reg caller = guard exists(args[0].ip) { args[0].ip as u64 } fall { args[0].pc as u64 }
            count(kernel_symbol(read + time.now as u64 % 16), user_symbol(caller))
            emitln kernel_symbol(16), user_symbol(16)
        }
    "#
    .replace('@', GETPPID_FUNCTION);
    let outcome =
        run(vm.loader(&["--format", "json", "-e", &source, "-c", "workload nested nested child nested"]));
    let objects = objects(outcome.assert_no_complaint());
    assert_eq!(objects[0]["text"], "0x10 0x10");
    assert_eq!(objects[3]["entries"], json!([{ "key": ["vfs_read", "aeonix_inner"], "value": 3 }]));
}

fn a_container_has_its_own_files(vm: &Vm) {
    write_renamed(vm);
    let source = "guard task.name == \"workload\" && syscall.name == 'getppid' { count(task.ustack) }";
    let loader = counter(vm, source, &[]);
    let script =
        "mkdir inner; mount -t tmpfs none inner; cp renamed inner/workload; inner/workload nested; sleep 1";
    run(vm.command("unshare", &["-m", "-p", "-f", "sh", "-c", script])).assert_status(0);
    run(vm.command("workload", &["nested", "nested"])).assert_status(0);
    loader.signal(Signal::INT);
    assert_eq!(counted(&loader.finish()), json!([[NESTED, 2], [RENAMED, 1]]));
}

/// Its `/proc` is the outer namespace's, with other numbers.
fn a_loader_in_a_namespace_finds_its_processes(vm: &Vm) {
    let object = vm.compile(&format!("#attach sys_enter\nunit entered() {{ {COUNT_STACKS} }}"), &[]);
    let script = format!("exec 3<&0; workload wait nested <&3 & aeonix-load --format json {object} -p $!");
    let mut loader =
        Process::start(vm.command("unshare", &["-p", "-f", "sh", "-c", &format!("{script}; true")]));
    loader.wait_ready();
    loader.send_line("");
    assert_eq!(counted(&loader.finish()), json!([[NESTED, 1]]));
}

fn hidden_kernel_addresses_are_reported(vm: &Vm) {
    const SETTING: &str = "/proc/sys/kernel/kptr_restrict";
    let source = "guard syscall.name == 'getppid' { emitln task.kstack }";
    let before = fs::read(SETTING).unwrap();
    fs::write(SETTING, "2").unwrap();
    let outcome = run(vm.loader(&["-a", "sys_enter", "-e", source, "-c", "workload nested"]));
    fs::write(SETTING, before).unwrap();
    outcome.assert_status(0).assert_stdout_has("    0xffff").assert_stderr_has("kernel.kptr_restrict");
}
