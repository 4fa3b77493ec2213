//! The tools for file systems, the page cache and RAID.

use serde_json::{Value, json};

use super::{Cleanup, Report, Tool, cause, shell, watch};
use crate::context::Vm;
use crate::topics::kernel_modules::Loaded;

tests! {
    VmOnly: cachestat, filetop, fsslower, mdflush, xfsdist;
}

/// mke2fs is busybox's.
fn mount_ext4(vm: &Vm) -> Cleanup<'_> {
    shell(vm, "mke2fs -F /dev/vdb 8192 > /dev/null; mount -t ext4 /dev/vdb /mnt");
    Cleanup(vm, "umount /mnt; dd if=/dev/zero of=/dev/vdb bs=4k count=1 oflag=direct")
}

fn total(report: &Report, column: &str) -> i64 {
    report.rows(json!({})).iter().map(|row| row[column].as_i64().unwrap()).sum()
}

fn cachestat(vm: &Vm) {
    let _mounted = mount_ext4(vm);
    shell(vm, "echo cold > /mnt/cold; umount /mnt; mount -t ext4 /dev/vdb /mnt; ls -l /mnt");
    let script = "sh -c 'for i in 1 2 3 4 5; do dd if=/mnt/cold of=/dev/null count=1 status=none; done; echo > /mnt/new'";
    let report = Tool::run(vm, "cachestat", &["-c", script]);
    assert_eq!([total(&report, "hits"), total(&report, "misses")], [4, 1], "{report}");
    assert!(total(&report, "added") >= 2 && total(&report, "dirtied") >= 1, "{report}");
}

fn filetop(vm: &Vm) {
    let (source, copy) = (vm.write("source", [7; 3000]), vm.path("copy"));
    let command = ["dd", &format!("if={source}"), &format!("of={copy}"), "ibs=1000", "obs=1500"];
    let (report, pid) = watch(vm, "filetop", &["name=dd", "period=1000s"], &command);
    let row = |path| report.entry("files", json!({"pid": pid, "name": "dd", "path": path}));
    assert_eq!(*row(source), json!({"reads": 4, "writes": 0, "bytes": 3000}), "{report}");
    assert_eq!(*row(copy), json!({"reads": 0, "writes": 2, "bytes": 3000}), "{report}");
}

const USE_A_FILE: &str =
    "dd if=/dev/zero of=/mnt/file bs=4k count=3 conv=fsync; dd if=/mnt/file of=/dev/null bs=8k count=1";

fn fsslower(vm: &Vm) {
    let _mounted = mount_ext4(vm);
    let (report, _) = watch(vm, "fsslower", &["min=0", "fs=ext4"], &["sh", "-c", USE_A_FILE]);
    let calls = [
        ("open", 0),
        ("write", 4096),
        ("write", 4096),
        ("write", 4096),
        ("fsync", 0),
        ("open", 0),
        ("read", 8192),
    ];
    let row =
        |(op, bytes)| json!({"name": "dd", "fs": "ext4", "op": op, "bytes": bytes, "path": "/mnt/file"});
    report.assert_rows(json!({}), Value::from_iter(calls.map(row)));
    report.assert_within(&report.assert_row(json!({"op": "fsync"}))["us"], 1..60_000_000);
}

fn mdflush(vm: &Vm) {
    let _md = Loaded::new(vm, "md-mod");
    let _raid0 = Loaded::new(vm, "raid0");
    let _array = Cleanup(vm, "mdadm --stop /dev/md0");
    shell(vm, "mdadm --build /dev/md0 --level=0 --raid-devices=2 /dev/vda /dev/vdb");
    let tool = Tool::start(vm, "mdflush", &[]);
    let pid = cause(vm, &["dd", "if=/dev/zero", "of=/dev/md0", "count=1", "conv=fsync"]);
    tool.stop().assert_rows(json!({}), json!([{"pid": pid, "name": "dd", "disk": "md0"}]));
}

fn xfsdist(vm: &Vm) {
    let _xfs = Loaded::new(vm, "xfs");
    let _mounted = Cleanup(vm, "umount /mnt; dd if=/dev/zero of=/dev/vdb bs=4k count=1 oflag=direct");
    // These variables let it make a file system of less than 300 MB.
    shell(
        vm,
        "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qfK -d size=32m /dev/vdb; mount -t xfs /dev/vdb /mnt",
    );
    let (report, _) = watch(vm, "xfsdist", &[], &["sh", "-c", USE_A_FILE]);
    let counts = ["open", "write", "fsync", "read"].map(|op| &report.entry("latency_us", json!(op))["count"]);
    assert_eq!(counts, [2, 3, 1, 1], "{report}");
}
