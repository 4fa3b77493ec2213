//! The tools that watch what processes do.

use std::process;
use std::time::SystemTime;

use serde_json::json;

use super::{Tool, cause, shell, watch};
use crate::context::Vm;

tests! {
    VmOnly:
        bashreadline, capable, execsnoop, gethostlatency, killsnoop, naptime, oomkill, pidpersec, setuids,
        sysrate, threadsnoop;
}

/// Steps of the workload that call `setuid`.
const BECOME_NOBODY: &str = "syscall=setuid,65534";
const BECOME_ROOT: &str = "syscall=setuid,0";

fn bashreadline(vm: &Vm) {
    let tool = Tool::start(vm, "bashreadline", &[]);
    // In this session it would wait for ever to be put in the console's foreground.
    let pid: u32 = shell(vm, r"printf 'echo $$\ntrue   and more\n' | setsid bash --norc -i").parse().unwrap();
    let expected = json!([{"pid": pid, "user": "root", "line": "echo $$"}, {"line": "true   and more"}]);
    tool.stop().assert_rows(json!({}), expected);
}

fn capable(vm: &Vm) {
    let (report, pid) =
        watch(vm, "capable", &["--set", "name=workload"], &["workload", BECOME_NOBODY, BECOME_ROOT]);
    report.assert_rows(
        json!({"capability": "CAP_SETUID"}),
        json!([
            {"pid": pid, "name": "workload", "user": "root", "granted": true},
            {"pid": pid, "name": "workload", "user": "nobody", "granted": false},
        ]),
    );
}

fn execsnoop(vm: &Vm) {
    let (script, before) = ("./missing now; exec workload exit=0", time_of_day());
    let (report, pid) = watch(vm, "execsnoop", &["--set", "all=true"], &["/bin/sh", "-c", script]);
    report.assert_rows(
        json!({"result": "OK"}),
        json!([
            {"pid": pid, "ppid": process::id(), "name": "sh", "command": format!("/bin/sh -c {script}")},
            {"pid": pid, "ppid": process::id(), "name": "workload", "command": "workload exit=0"},
        ]),
    );
    let failure = report.assert_row(json!({"ppid": pid, "result": "ENOENT", "command": "./missing now"}));
    let (during, after) = (failure["utc"].as_str().unwrap(), time_of_day());
    let is_past_midnight = after < before;
    assert!((*before <= *during && *during <= *after) || is_past_midnight, "{before} to {after}\n{report}");
}

fn time_of_day() -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let seconds = now.as_secs();
    format!(
        "{:02}:{:02}:{:02}.{:03}",
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60,
        now.subsec_millis()
    )
}

fn gethostlatency(vm: &Vm) {
    let (report, pid) = watch(vm, "gethostlatency", &[], &["workload", "resolve=localhost"]);
    report.assert_rows(json!({}), json!([{"pid": pid, "name": "workload", "host": "localhost"}]));
    report.assert_within(&report.assert_row(json!({}))["us"], 1..60_000_000);
}

fn killsnoop(vm: &Vm) {
    let (report, pid) = watch(vm, "killsnoop", &[], &["sh", "-c", "kill -WINCH $$; ! kill -TERM -4000000"]);
    report.assert_rows(
        json!({"pid": pid}),
        json!([
            {"name": "sh", "target": pid, "signal": "SIGWINCH", "result": "OK"},
            {"name": "sh", "target": -4_000_000, "signal": "SIGTERM", "result": "ESRCH"},
        ]),
    );
}

fn naptime(vm: &Vm) {
    let (report, pid) = watch(vm, "naptime", &[], &["sh", "-c", "workload sleep=150; true"]);
    report.assert_rows(json!({"ppid": pid}), json!([{"name": "workload", "parent": "sh"}]));
    report.assert_within(&report.assert_row(json!({"ppid": pid}))["ms"], 150..60_000);
}

fn oomkill(vm: &Vm) {
    let tool = Tool::start(vm, "oomkill", &[]);
    let script = "
        cd /sys/fs/cgroup
        echo +memory > cgroup.subtree_control
        mkdir small; echo 4M > small/memory.max; echo 0 > small/memory.swap.max
        sh -c 'echo $$ | tee small/cgroup.procs; exec dd if=/dev/zero of=/dev/null bs=64M count=1' || true
        rmdir small";
    let pid: u32 = shell(vm, script).parse().unwrap();
    let expected = json!([{"pid": pid, "name": "dd", "victim_pid": pid, "victim": "dd", "limit_kib": 4096}]);
    tool.stop().assert_rows(json!({}), expected);
}

fn pidpersec(vm: &Vm) {
    let command = "workload child child threads=0,1,0";
    let report = Tool::run(vm, "pidpersec", &["--set", "period=20ms", "-c", &format!("{command} sleep=100")]);
    let total = |kind: &str| report.values("created").map(|new| new[kind].as_i64().unwrap()).sum::<i64>();
    assert_eq!([total("processes"), total("threads")], [2, 3], "{report}");
    assert!(report.values("created").count() > 1, "{report}");
}

fn sysrate(vm: &Vm) {
    let command = "workload getppid=3000 sleep=300 open=/absent open=/absent";
    let report = Tool::run(vm, "sysrate", &["--set", "period=100ms", "--set", "weight=0.5", "-c", command]);
    let column = |name: &str| -> Vec<f64> {
        report.rows(json!({})).iter().map(|row| row[name].as_f64().unwrap()).collect()
    };
    let [calls, failed, percent, average, peak] =
        ["calls", "failed", "percent", "average", "peak"].map(column);
    assert!(
        calls.len() > 1 && calls.iter().sum::<f64>() > 3000.0 && failed.iter().sum::<f64>() >= 2.0,
        "{report}"
    );
    let tenths = |number: f64| (number * 10.0).round() / 10.0;
    let mut expected = calls[0];
    for (row, &made) in calls.iter().enumerate() {
        expected += 0.5 * (made - expected);
        let share = if made > 0.0 { 100.0 * failed[row] / made } else { 0.0 };
        let most = calls[row.saturating_sub(7)..=row].iter().copied().fold(0.0, f64::max);
        assert_eq!(
            [percent[row], average[row], peak[row]],
            [tenths(share), tenths(expected), most],
            "{report}"
        );
    }
}

fn setuids(vm: &Vm) {
    let tool = Tool::start(vm, "setuids", &[]);
    let pid = cause(vm, &["workload", "syscall=setresuid,65534,-1,-1", BECOME_NOBODY, BECOME_ROOT]);
    tool.stop().assert_rows(
        json!({"pid": pid, "name": "workload"}),
        json!([
            {"user": "root", "call": "setresuid", "ids": "65534 -1 -1", "result": "OK"},
            {"user": "nobody", "call": "setuid", "ids": "65534", "result": "OK"},
            {"user": "nobody", "call": "setuid", "ids": "0", "result": "EPERM"},
        ]),
    );
}

fn threadsnoop(vm: &Vm) {
    let (report, pid) = watch(vm, "threadsnoop", &["--set", "name=workload"], &["workload", "threads=0,1"]);
    report.assert_rows(json!({}), json!([{"pid": pid}, {"pid": pid}]));
    let function = report.assert_row(json!({}))["function"].to_string();
    assert!(function.contains("thread_start"), "{report}");
}
