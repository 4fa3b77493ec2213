//! The tools for disks, swap and writeback.

use serde_json::json;

use super::{Cleanup, Tool, cause, shell, watch};
use crate::context::Vm;

tests! {
    VmOnly: biolatency, biolatency_kp, biosnoop, biostacks, biotop, bitesize, swapin, writeback;
}

/// No request to a virtual disk takes this long, or no time at all.
const PLAUSIBLE_MICROSECONDS: std::ops::Range<i64> = 1..60_000_000;

/// Five requests of 8 KiB, and three of 16 KiB.
const WRITE: &[&str] = &["dd", "if=/dev/zero", "of=/dev/vda", "bs=8k", "count=5", "oflag=direct"];
const READ: &[&str] = &["dd", "if=/dev/vda", "of=/dev/null", "bs=16k", "count=3", "iflag=direct"];
const READ_OTHER_DISK: &[&str] = &["dd", "if=/dev/vdb", "of=/dev/null", "bs=4k", "count=1", "iflag=direct"];

fn use_both_disks(vm: &Vm, name: &str) -> super::Report {
    let tool = Tool::start(vm, name, &["--set", "disk=vda"]);
    for command in [WRITE, READ, READ_OTHER_DISK] {
        cause(vm, command);
    }
    tool.stop()
}

fn biolatency(vm: &Vm) {
    assert_latencies(&use_both_disks(vm, "biolatency"));
}

fn biolatency_kp(vm: &Vm) {
    assert_latencies(&use_both_disks(vm, "biolatency-kp"));
}

fn biotop(vm: &Vm) {
    let (report, pid) = watch(vm, "biotop", &["period=1000s"], WRITE);
    let row = report.entry("disks", json!({"pid": pid, "name": "dd", "disk": "vda", "op": "write"}));
    assert_eq!([&row["requests"], &row["bytes"]], [5, 5 * 8192], "{report}");
    report.assert_within(&row["busy_us"], PLAUSIBLE_MICROSECONDS);
}

#[track_caller]
fn assert_latencies(report: &super::Report) {
    assert_eq!(report.entries("latency_us").count(), 2, "{report}");
    for (operation, count) in [("write", 5), ("read", 3)] {
        let latency = report.entry("latency_us", json!({"disk": "vda", "op": operation}));
        assert_eq!(latency["count"], count, "{report}");
        report.assert_within(&latency["min"], PLAUSIBLE_MICROSECONDS);
        report.assert_within(&latency["max"], PLAUSIBLE_MICROSECONDS);
    }
}

fn biosnoop(vm: &Vm) {
    let command =
        ["dd", "if=/dev/zero", "of=/dev/vda", "bs=8k", "count=2", "seek=3", "oflag=direct", "conv=fsync"];
    let (report, pid) = watch(vm, "biosnoop", &[], &command);
    report.assert_rows(
        json!({"pid": pid, "name": "dd", "disk": "vda"}),
        json!([
            {"op": "write", "sector": 48, "bytes": 8192},
            {"op": "write", "sector": 64, "bytes": 8192},
            {"op": "flush", "bytes": 0},
        ]),
    );
    report.rows(json!({})).iter().for_each(|row| report.assert_within(&row["us"], PLAUSIBLE_MICROSECONDS));
}

fn biostacks(vm: &Vm) {
    let report = use_both_disks(vm, "biostacks");
    for (function, count) in [("blkdev_write_iter", 5), ("blkdev_read_iter", 3)] {
        let entries = report.entries("latency_us").filter(|(stack, _)| stack.to_string().contains(function));
        let counts = entries.map(|(_, latency)| {
            report.assert_within(&latency["max"], PLAUSIBLE_MICROSECONDS);
            latency["count"].as_i64().unwrap()
        });
        assert_eq!(counts.sum::<i64>(), count, "{function}\n{report}");
    }
}

fn bitesize(vm: &Vm) {
    let report = use_both_disks(vm, "bitesize");
    let buckets = json!([{"lo": 8192, "hi": 16384, "count": 5}, {"lo": 16384, "hi": 32768, "count": 3}]);
    assert_eq!(report.entry("request_bytes", json!("dd"))["buckets"], buckets, "{report}");
}

fn swapin(vm: &Vm) {
    // A file in tmpfs goes to swap like any other memory, and its cgroup can be told to give it up.
    let _cleanup = Cleanup(vm, "umount memory; swapoff /dev/vdb; rmdir /sys/fs/cgroup/swapped");
    shell(
        vm,
        "mkswap /dev/vdb; swapon /dev/vdb; mkdir memory; mount -t tmpfs none memory
         echo +memory > /sys/fs/cgroup/cgroup.subtree_control; mkdir /sys/fs/cgroup/swapped
         (echo 0 > /sys/fs/cgroup/swapped/cgroup.procs; dd if=/dev/urandom of=memory/file bs=4k count=64)
         cd /sys/fs/cgroup/swapped
         # The figures in memory.stat can lag behind by as much as the whole file.
         until [ $(cat memory.swap.current) -ge 262144 ] && grep -qx 'shmem 0' memory.stat && grep -qx 'swapcached 0' memory.stat
         do echo 1M > memory.reclaim || sleep 0.05; done",
    );
    let (report, pid) = watch(vm, "swapin", &[], &["md5sum", "memory/file"]);
    let own = report.entries("swapins").filter(|(key, _)| **key == json!({"pid": pid, "name": "md5sum"}));
    assert_eq!(own.map(|(_, count)| count.as_i64().unwrap()).sum::<i64>(), 64, "{report}");
}

fn writeback(vm: &Vm) {
    let _cleanup = Cleanup(vm, "umount disk");
    let device = shell(
        vm,
        "mke2fs -b 4096 /dev/vdb 8192 > /dev/null; mkdir disk; mount -t ext4 /dev/vdb disk; cat /sys/block/vdb/dev",
    );
    let script = "dd if=/dev/zero of=disk/file bs=4k count=300; sync -f disk";
    let (report, _) = watch(vm, "writeback", &["--set", "min_pages=0"], &["sh", "-ec", script]);
    let row = report.assert_row(json!({"device": device, "reason": "SYNC"}));
    report.assert_within(&row["us"], 0..PLAUSIBLE_MICROSECONDS.end);
    // A pass with another reason may get to some pages first. The kernel counts each inode that it cleans too.
    let pages: i64 =
        report.rows(json!({"device": device})).iter().map(|row| row["pages"].as_i64().unwrap()).sum();
    report.assert_within(&json!(pages), 300..330);
}
