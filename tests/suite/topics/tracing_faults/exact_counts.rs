//! Counts are exact where the kernel preempts hooks, and what it skips all the same is reported.

use std::io::{self, Read, Write};
use std::time::Duration;
use std::{fs, thread};

use crate::architecture::GETPPID_FUNCTION;
use crate::context::Vm;
use crate::preemption::{self, Voluntary};
use crate::process::{Process, Signal, run};
use crate::topics::losses::reported;
use crate::worker;

tests! {
    VmOnly: three_busy_processes_lose_no_system_call, slow_hooks_of_each_kind_lose_nothing,
        forks_are_followed_under_preemption, hundreds_of_unfinished_calls_all_return,
        the_fast_way_stays_where_it_is_exact, a_killed_loader_leaves_no_kretprobe,
        hits_inside_another_hook_are_reported;
}

/// A statement that keeps a hook busy, so that a task is nearly always preempted inside it.
const DELAY: &str = "state x = odd; loop i in 0..600 { x = x * 31 + i }; odd = x & 1";

fn three_busy_processes_lose_no_system_call(vm: &Vm) {
    let source = "#attach sys_enter_getsid\nunit entered() { count() }\n\
                  #attach sys_exit_getsid\nunit returned() { count(probe.result >= 0 && probe.duration >= 0) }\n\
                  state calls: map<int, int>\n#attach sys_enter\nunit any() { calls[syscall.number] += 1 }\n\
                  state total = 0\n#timer 5ms\nunit poll() { total = calls[124] + calls[156] }";
    let command = "sh -c 'for i in 1 2 3; do workload getsid=100000 & done; wait'";
    let outcome = worker::load(vm, &["-e", source, "-c", command]);
    outcome.assert_status(0).assert_stdout_has("count(): 300000").assert_stdout_has("true  300000");
    // A busy emulator may not keep up with the timer, which only makes the loader compete for the maps.
    let mut reports = outcome.stderr.lines().filter(|line| line.starts_with("aeonix-load: -e:"));
    assert!(reports.all(|line| line.ends_with("the timer was more than a second late")), "{outcome}");
}

fn slow_hooks_of_each_kind_lose_nothing(vm: &Vm) {
    // Setting a name passes all of these once.
    let hooks = [
        ("sys_enter_prctl", "args[0] == 15"),
        ("sys_exit_prctl", "args[0] == 15 && probe.result == 0"),
        ("task_rename", "true"),
        ("fentry:__set_task_comm", "args.tsk == task.raw && !args.exec"),
        ("fexit:__set_task_comm", "args[0] == task.raw && !args.exec"),
        ("kretprobe:__set_task_comm", "!args.exec && probe.duration > 0"),
    ];
    let with_arguments = [("rawtracepoint:task_rename", "args[0] == task.raw && args.task == task.raw")];
    for hooks in [&hooks[..], &with_arguments] {
        let unit = |(number, (hook, test))| {
            format!(
                "#attach {hook}\nunit hit{number}() {{ {DELAY}; guard {test} && task.name != \"workload\" {{ hits[{number}] += 1 }} }}\n"
            )
        };
        let units: String = hooks.iter().copied().enumerate().map(unit).collect();
        let source = format!(
            "state odd = 0\nstate hits: [int; {}]\n{units}#final\nunit report() {{ emitln hits }}",
            hooks.len()
        );
        let command = format!("workload name=first threads=0,0,0 {}", "name=other ".repeat(200));
        let outcome = worker::load(vm, &["-e", &source, "--strict", "-c", &command]);
        let counts: Vec<u32> = serde_json::from_str(&outcome.assert_status(0).stdout).unwrap();
        // The loader's child and the first step rename themselves too, and which side sees that differs.
        assert!(counts.iter().all(|count| (600..=603).contains(count)), "{outcome}");
    }
}

fn forks_are_followed_under_preemption(vm: &Vm) {
    let forker = "for i in $(seq 25); do (exec workload getsid=1); done";
    let command = format!("sh -c 'for j in 1 2 3 4; do ({forker}) & done; wait'");
    let outcome = worker::load(vm, &["-a", "sys_enter_getsid", "-e", "count()", "--strict", "-c", &command]);
    outcome.assert_status(0).assert_stdout(&["count(): 100"]);
}

fn hundreds_of_unfinished_calls_all_return(vm: &Vm) {
    const THREADS: usize = 200;
    // Linux 6.14 has split the function in two.
    let is_split = fs::read_to_string("/proc/kallsyms").unwrap().contains(" anon_pipe_read\n");
    let function = if is_split { "anon_pipe_read" } else { "pipe_read" };
    let unit = |kind| {
        format!(
            "#attach {kind}:{function}\nunit {kind}() {{ guard task.name == \"waiter\" {{ count(probe.result) }} }}\n"
        )
    };
    let mut loader = Process::start(vm.loader(&["-e", &(unit("kretprobe") + &unit("fexit")), "--strict"]));
    loader.wait_ready();
    let (reader, mut writer) = io::pipe().unwrap();
    thread::scope(|scope| {
        for _ in 0..THREADS {
            let wait = || (&reader).read_exact(&mut [0]).unwrap();
            thread::Builder::new()
                .name("waiter".into())
                .stack_size(64 << 10)
                .spawn_scoped(scope, wait)
                .unwrap();
        }
        let start = std::time::Instant::now();
        while waiters() < THREADS && start.elapsed() < Duration::from_secs(60) {
            thread::sleep(Duration::from_millis(20));
        }
        writer.write_all(&[0; THREADS]).unwrap();
    });
    loader.signal(Signal::INT);
    let outcome = loader.finish();
    assert_eq!(outcome.assert_status(0).stdout.matches("  1  200\n").count(), 2, "{outcome}");
}

/// How many of this process's threads of that name are asleep in `read`.
fn waiters() -> usize {
    let is_waiting = |task: &fs::DirEntry| {
        let starts = |file, text: &str| {
            fs::read_to_string(task.path().join(file)).is_ok_and(|all| all.starts_with(text))
        };
        starts("comm", "waiter") && starts("syscall", &format!("{} ", libc::SYS_read))
    };
    fs::read_dir("/proc/self/task").unwrap().flatten().filter(is_waiting).count()
}

fn the_fast_way_stays_where_it_is_exact(vm: &Vm) {
    let voluntary = Voluntary::begin();
    let source =
        &format!("#attach sys_enter, sched_switch, fentry:{GETPPID_FUNCTION}\nunit hit() {{ count() }}");
    let mut loader = Process::start(vm.loader(&["-e", source]));
    loader.wait_ready();
    let links = run(vm.command("bpftool", &["link"]));
    let has = |text| links.assert_status(0).stdout.contains(text);
    // A kernel without a voluntary mode also preempts its raw tracepoints.
    let is_fast = voluntary.is_some() || !preemption::is_possible();
    let expected = [true, is_fast, is_fast];
    assert_eq!(["tp 'sched_switch'", "tp 'sys_enter'", ": tracing "].map(has), expected, "{links}");
}

fn a_killed_loader_leaves_no_kretprobe(vm: &Vm) {
    let defined = || {
        let script = "mount -t tracefs none /mnt && cat /mnt/kprobe_events";
        run(vm.command("unshare", &["-m", "sh", "-c", script])).assert_status(0).stdout.lines().count()
    };
    let shares_links = fs::read_to_string("/proc/kallsyms").unwrap().contains(" register_fprobe\n");
    for signal in [Signal::INT, Signal::KILL] {
        let mut loader = Process::start(vm.loader(&["-a", "kretprobe:vfs_read", "-e", "count()"]));
        loader.wait_ready();
        assert_eq!(defined(), usize::from(!shares_links));
        loader.signal(signal);
        loader.wait_exit();
        let is_clean = |_| {
            defined() == 0 || {
                thread::sleep(Duration::from_millis(100));
                false
            }
        };
        assert!((0..if signal == Signal::INT { 1 } else { 100 }).any(is_clean), "a definition is left");
    }
}

/// The timer's interrupt lands in the slow hook, for which a kprobe stands in, and there the kernel runs none of the three.
fn hits_inside_another_hook_are_reported(vm: &Vm) {
    // A kprobe stands in for the first. Without that, it takes another hook that shares the guard.
    let (hook, field, command) = match preemption::is_possible() {
        true => (format!("fentry:{GETPPID_FUNCTION}"), "0", "workload getppid=20000"),
        false => ("mm_page_alloc".into(), "args.order as int", "workload touch=20000"),
    };
    let source = format!(
        "state odd = 0\n#attach {hook}\nunit slow() {{ odd = {field}; {DELAY} }}\n\
         #attach profile:hz:199\nunit sampled() {{ odd = 0 }}\n\
         #unscoped #attach kprobe:hrtimer_interrupt\nunit interrupted() {{ odd = 0 }}\n\
         #unscoped #attach hrtimer_expire_entry\nunit expired() {{ odd = args.now & 1 }}\n"
    );
    let outcome = worker::load(vm, &["-e", &source, "--strict", "-c", command]);
    for line in [5, 7, 9] {
        outcome.assert_status(3).assert_stderr_has(&format!("-e:{line}: missed "));
    }
    assert!(reported(&outcome, "missed") >= 3 && !outcome.stderr.contains("-e:3: missed"), "{outcome}");
}
