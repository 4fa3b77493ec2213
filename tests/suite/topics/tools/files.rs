//! The tools that watch files and system calls.

use std::collections::BTreeMap;
use std::fs;

use serde_json::json;

use super::{Tool, cause, watch};
use crate::context::Vm;

tests! {
    VmOnly:
        dcsnoop, opensnoop, opensnoop_agrees_with_strace, statsnoop, syncsnoop, syscount,
        syscount_agrees_with_strace, vfscount, vfsstat;
}

/// Several processes of two C libraries' making, whose calls do not depend on which of them runs first.
const REAL_COMMAND: &str =
    "bash --norc -c 'exec > log; ls /bin /missing 2>&1; bpftool version; cat /etc/passwd'";

fn dcsnoop(vm: &Vm) {
    vm.write("known", "");
    let (report, pid) =
        watch(vm, "dcsnoop", &["--set", "name=sh"], &["sh", "-c", "[ -e known -a ! -e new/x ]"]);
    report.assert_rows(json!({"entry": "known"}), json!([{"pid": pid, "name": "sh", "hit": true}]));
    report.assert_row(json!({"pid": pid, "entry": "new", "hit": false}));
}

fn opensnoop(vm: &Vm) {
    let path = vm.write(&format!("{0}/{0}/file", "long".repeat(60)), "");
    let (report, pid) =
        watch(vm, "opensnoop", &[], &["sh", "-c", &format!("true < {path}; true < missing; true")]);
    report.assert_rows(
        json!({"pid": pid}),
        json!([
            {"name": "sh", "fd": 3, "result": "OK", "path": path},
            {"name": "sh", "fd": -1, "result": "ENOENT", "path": "missing"},
        ]),
    );
}

fn opensnoop_agrees_with_strace(vm: &Vm) {
    let log = strace(vm, "-e trace=open,openat,openat2,creat");
    let expected: Vec<_> = log.lines().filter_map(|line| line.split('"').nth(1)).collect();
    assert!(expected.contains(&"/etc/passwd") && expected.len() > 10, "{log}");
    let report = Tool::run(vm, "opensnoop", &["-c", REAL_COMMAND]);
    report.assert_rows(json!({}), expected.iter().map(|path| json!({"path": path})).collect());
}

fn statsnoop(vm: &Vm) {
    let script = "[ -e /etc/passwd ]; [ -L missing ]; exec stat -f /proc";
    let (report, pid) = watch(vm, "statsnoop", &[], &["sh", "-c", script]);
    report.assert_row(json!({"pid": pid, "name": "sh", "result": "OK", "path": "/etc/passwd"}));
    report.assert_row(json!({"pid": pid, "name": "sh", "result": "ENOENT", "path": "missing"}));
    report.assert_row(json!({"pid": pid, "call": "statfs", "result": "OK", "path": "/proc"}));
}

fn syncsnoop(vm: &Vm) {
    vm.write("file", "");
    let (report, _) =
        watch(vm, "syncsnoop", &[], &["sh", "-ec", "sync; sync file; sync -d file; sync -f file"]);
    let calls = ["sync", "fsync", "fdatasync", "syncfs"];
    report.assert_rows(json!({}), calls.map(|call| json!({"call": call})).into());
    report.assert_within(&report.assert_row(json!({"call": "sync"}))["us"], 1..);
}

fn syscount(vm: &Vm) {
    let (report, _) =
        watch(vm, "syscount", &[], &["workload", "threads=0,1", "getsid=700", "getpriority=40"]);
    assert_eq!(report.entry("calls", json!("getsid")), 1400);
    assert_eq!(report.entry("calls", json!("getpriority")), 80);
    report.assert_within(report.entry("processes", json!("workload")), 1480..2000);
}

fn syscount_agrees_with_strace(vm: &Vm) {
    let log = strace(vm, "-c -U name,calls");
    let row = |line: &'_ str| {
        let (name, count) = line.split_once(' ')?;
        Some((name.to_owned(), count.trim().parse::<u64>().ok()?))
    };
    let mut expected: BTreeMap<_, _> = log.lines().filter_map(row).collect();
    assert!(expected.remove("total") > Some(100), "{log}");
    let report = Tool::run(vm, "syscount", &["-c", REAL_COMMAND]);
    let counted =
        report.entries("calls").map(|(name, count)| (name.as_str().unwrap().into(), count.as_u64().unwrap()));
    let mut counted: BTreeMap<String, _> = counted.collect();
    if crate::architecture::IS_ARM {
        // These are two runs, and there ld.so trims a library's mapping once or twice, by its random address.
        assert!(counted.remove("munmap").is_some() && expected.remove("munmap").is_some());
    }
    assert_eq!(counted, expected);
}

/// What strace writes about [`REAL_COMMAND`].
fn strace(vm: &Vm, options: &str) -> String {
    let words = shell_words::split(&format!("-f -o strace.log {options} {REAL_COMMAND}")).unwrap();
    cause(vm, &["strace"].into_iter().chain(words.iter().map(String::as_str)).collect::<Vec<_>>());
    fs::read_to_string(vm.path("strace.log")).unwrap()
}

fn vfscount(vm: &Vm) {
    let copy = ["dd", "if=/dev/zero", "of=copy", "count=25", "status=none"];
    let (report, _) = watch(vm, "vfscount", &["--set", "name=dd"], &copy);
    assert_eq!(report.entry("calls", json!("vfs_write")), 25);
    assert_eq!(report.entry("calls", json!("vfs_read")), 25);
    assert_eq!(report.entry("calls", json!("vfs_open")), 2);
}

fn vfsstat(vm: &Vm) {
    let mut tool = Tool::start(vm, "vfsstat", &["--set", "period=50ms"]);
    cause(vm, &["dd", "if=/dev/zero", "of=copy", "count=1000", "conv=fsync"]);
    tool.wait_for(r#""fsync":1"#);
    let report = tool.stop();
    let total =
        |kind: &str| json!(report.values("calls").map(|calls| calls[kind].as_i64().unwrap()).sum::<i64>());
    // The test's own pipes are read and written too.
    report.assert_within(&total("read"), 1000..2000);
    report.assert_within(&total("write"), 1000..2000);
    report.assert_within(&total("open"), 2..100);
    assert_eq!([total("fsync"), total("create")], [1, 1]);
}
