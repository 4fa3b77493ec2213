//! The entries of a `#per_thread` map end with their threads, wherever the map is kept.

use crate::context::{Tools, Vm};
use crate::process::run;

tests! {
    Anywhere: a_test_ends_a_thread_by_its_exit;
    VmOnly: entries_end_with_their_threads, entries_end_with_their_threads_in_a_pid_namespace;
}

const PROGRAM: &str = "
#per_thread state in_task: map<int, int>
#per_thread state hashed: map<int, int>
#per_thread state by_record: map<int, int>
#capacity 1000 state plain: map<int, int>

#attach sys_enter_getppid
unit counted() { in_task[task.tid] += 1; hashed[task.tid] += 1; plain[task.tid] += 1 }

#attach sys_enter_getsid
unit shown() { emitln in_task[task.tid], hashed[task.tid], plain[task.tid] }

#per_thread state exited: map<int, bool>
state seen_at_last_switch = 0
reg DEAD = 0x30

#attach sched_process_exit
unit exiting() { exited[args.pid] = true }

#attach sched_switch
unit switched() {
    reg previous = args.prev_pid
    by_record[previous] += 1
    guard args.prev_state & DEAD != 0 && exited[previous] { seen_at_last_switch += 1 }
}

#attach sys_enter_getpriority
unit switches() { emitln by_record.len(), exited.len(), seen_at_last_switch }

#attach sys_enter_getpgid
unit last() { emitln hashed.len() }
";

/// Two processes get the same id, after a pause: an entry ends early if its id is given out before its thread's last switch.
/// Then a thread takes the id of its process by `execve`.
const SCRIPT: &str = "
echo 29999 > /proc/sys/kernel/ns_last_pid; workload getppid=2 getsid=1
workload sleep=300
echo 29999 > /proc/sys/kernel/ns_last_pid; workload getppid=3 getsid=1
workload sleep=200 getpriority=1
workload getppid=7 threads=0 getppid=4 exec=workload,getppid=1,getsid=1
exec workload sleep=200 getppid=1 getpgid=1
";

fn entries_end_with_their_threads(vm: &Vm) {
    assert_entries_end(vm, &[]);
}

fn entries_end_with_their_threads_in_a_pid_namespace(vm: &Vm) {
    assert_entries_end(vm, &["unshare", "-p", "-f"]);
}

fn assert_entries_end(vm: &Vm, wrapper: &[&str]) {
    let (source, script) = (vm.write("probe.ax", PROGRAM), vm.write("script", SCRIPT));
    let command = format!("sh {script}");
    let outcome = run(vm.command("env", &[wrapper, &["aeonix-load", &source, "-c", &command]].concat()));
    // The keys that remain are those of the shell, and of the process that asks.
    outcome.assert_status(0).assert_no_complaint().assert_stdout(&["2 2 2", "3 3 5", "2 0 3", "5 5 8", "1"]);
}

fn a_test_ends_a_thread_by_its_exit(tools: &Tools) {
    let source = r#"
        #per_thread state calls: map<int, int>

        #attach sys_enter
        unit counted() { calls[task.tid] += 1 }

        #test
        unit forgets() {
            loop tid in [7, 8] { fire("sys_enter_read", task: (tid: tid)) }
            fire("rawtracepoint:sched_process_exit", task: (tid: 7))
            assert((calls.len(), calls[8]) == (1, 1))
        }"#;
    let outcome = run(tools.command("aeonix-bpf", &["test", &tools.write("probe.ax", source)]));
    outcome.assert_status(0).assert_stdout_has("1 passed");
}
