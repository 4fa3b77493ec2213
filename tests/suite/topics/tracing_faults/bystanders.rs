//! Other users of the kernel's events see what they would without a trace.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Read;
use std::os::fd::FromRawFd;

use crate::context::Vm;
use crate::process::{Process, run};

tests! {
    VmOnly: perf_counts_a_tracepoint_that_is_hooked;
}

/// Counts a tracepoint's hits in the calling thread, as `perf stat` does.
fn open_counter(vm: &Vm, tracepoint: &str) -> File {
    const TRACEPOINT_SOURCE: u64 = 2;
    let script = format!("mount -t tracefs none /mnt && cat /mnt/events/{tracepoint}/id");
    let id = run(vm.command("unshare", &["-m", "sh", "-c", &script])).assert_status(0).stdout.trim().parse();
    let mut attributes = [0_u64; 16];
    attributes[..2].copy_from_slice(&[128 << 32 | TRACEPOINT_SOURCE, id.unwrap()]);
    // SAFETY: the attributes have the size that they state, and nothing else owns the new descriptor.
    unsafe {
        let descriptor = libc::syscall(libc::SYS_perf_event_open, attributes.as_ptr(), 0, -1, -1, 8);
        assert!(descriptor >= 0, "{}", std::io::Error::last_os_error());
        File::from_raw_fd(descriptor as i32)
    }
}

fn perf_counts_a_tracepoint_that_is_hooked(vm: &Vm) {
    // The second unit has tail calls, and under a scope the gate turns this thread away.
    let source = "#attach task_rename\nunit renamed() { count(args.newcomm) }\n\
                  #attach sys_enter\nunit called() { dispatch syscall.number { prctl => count()\n read => sum(1)\n _ => {} } }";
    for scope in [&[][..], &["-c", "workload sleep=600000"]] {
        let mut loader = Process::start(vm.loader(&[&["-e", source], scope].concat()));
        loader.wait_ready();
        let counters = ["task/task_rename", "raw_syscalls/sys_enter"].map(|name| open_counter(vm, name));
        let read = |mut counter: &File| {
            let mut count = [0; 8];
            counter.read_exact(&mut count).unwrap();
            u64::from_le_bytes(count)
        };
        let (name, before) = (rustix::thread::name().unwrap(), read(&counters[1]));
        (0..5).for_each(|_| rustix::thread::set_name(&name).unwrap());
        assert_eq!((read(&counters[1]) - before, read(&counters[0])), (6, 5));
        loader.signal(crate::process::Signal::INT);
        loader.finish().assert_status(0);
    }
}
