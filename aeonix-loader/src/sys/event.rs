//! The perf events that aya cannot open, or cannot open without a program.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{fs, io, mem};

use aeonix_format::{Sampler, Watched, WatchedAccess};
use aya_obj::generated::{PERF_FLAG_FD_CLOEXEC, perf_event_attr, perf_type_id};
use zerocopy::{FromBytes, IntoBytes};

/// `PERF_EVENT_IOC_ENABLE` and `PERF_EVENT_IOC_DISABLE`
const ENABLE: libc::Ioctl = 0x2400;
const DISABLE: libc::Ioctl = 0x2401;

/// `PERF_FORMAT_TOTAL_TIME_ENABLED`
const TIME_ENABLED: u64 = 1;

/// The kernel's numbers for the sources `kprobe` and `uprobe`, which are given out at boot.
pub fn source_number(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/sys/bus/event_source/devices/{name}/type")).ok()?.trim().parse().ok()
}

#[derive(Clone, Copy)]
pub enum Event<'a> {
    Tracepoint {
        id: u64,
    },
    /// The name counts only if the address is 0.
    Kprobe {
        source: u32,
        name: &'a CStr,
        address: u64,
        offset: u64,
        on_return: bool,
    },
    Uprobe {
        source: u32,
        path: &'a CStr,
        offset: u64,
        semaphore: u64,
        on_return: bool,
    },
    Sampler {
        sampler: &'a Sampler,
        cpu: u32,
    },
    /// For a thread and those that come from it, until they execute another program. Without one, it is for the calling
    /// thread's future children, from their `execve` on.
    Watchpoint {
        sampler: &'a Sampler,
        thread: Option<u32>,
    },
}

impl Event<'_> {
    /// Opens it for every process. A program on any but a sampler runs on every CPU, whichever is named here.
    pub fn open(self) -> io::Result<OwnedFd> {
        // SAFETY: the structure holds only integers.
        let mut to: perf_event_attr = unsafe { mem::zeroed() };
        let mut on_cpu = 0;
        match self {
            Event::Tracepoint { id } => {
                (to.type_, to.config) = (perf_type_id::PERF_TYPE_TRACEPOINT as u32, id);
                // Its program runs all the same, and perf has no count to keep.
                to.set_disabled(1);
            }
            Event::Kprobe { source, name, address, offset, on_return } => {
                (to.type_, to.config) = (source, on_return.into());
                to.__bindgen_anon_3.kprobe_func = if address == 0 { name.as_ptr() as u64 } else { 0 };
                to.__bindgen_anon_4.kprobe_addr = address + offset;
            }
            Event::Uprobe { source, path, offset, semaphore, on_return } => {
                (to.type_, to.config) = (source, semaphore << 32 | u64::from(on_return));
                to.__bindgen_anon_3.uprobe_path = path.as_ptr() as u64;
                to.__bindgen_anon_4.probe_offset = offset;
            }
            Event::Sampler { sampler, cpu } => {
                let source = if sampler.hardware {
                    perf_type_id::PERF_TYPE_HARDWARE
                } else {
                    perf_type_id::PERF_TYPE_SOFTWARE
                };
                (to.type_, to.config, on_cpu) = (source as u32, sampler.event, cpu);
                to.__bindgen_anon_1.sample_period = sampler.rate;
                to.set_freq(sampler.is_frequency.into());
                // It waits for its program, and then its only records are those of throttling.
                to.set_disabled(1);
                to.set_watermark(1);
                to.__bindgen_anon_2.wakeup_watermark = 1;
                to.read_format = TIME_ENABLED;
                watch(&mut to, sampler);
            }
            Event::Watchpoint { sampler, thread } => {
                watch(&mut to, sampler);
                (to.__bindgen_anon_1.sample_period, to.read_format) = (1, TIME_ENABLED);
                to.set_disabled(1);
                to.set_inherit(1);
                to.set_enable_on_exec(thread.is_none().into());
                to.set_remove_on_exec(thread.is_some().into());
                return open(&mut to, thread.unwrap_or(0) as i32, u32::MAX);
            }
        }
        open(&mut to, -1, on_cpu)
    }
}

/// Makes it a watchpoint, if the sampler is one.
fn watch(event: &mut perf_event_attr, sampler: &Sampler) {
    let Some(Watched { length, access, .. }) = sampler.watched else { return };
    (event.type_, event.config, event.bp_type) =
        (perf_type_id::PERF_TYPE_BREAKPOINT as u32, 0, access as u32);
    event.__bindgen_anon_3.bp_addr = sampler.event;
    event.__bindgen_anon_4.bp_len =
        if access == WatchedAccess::Execute { size_of::<usize>() as u64 } else { length.into() };
}

/// Starts an event, also one that the kernel has throttled.
pub fn restart(event: BorrowedFd<'_>) -> io::Result<()> {
    [DISABLE, ENABLE].into_iter().try_for_each(|request| {
        // SAFETY: neither request takes an address.
        match unsafe { libc::ioctl(event.as_raw_fd(), request, 0) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    })
}

/// What a sampler has counted.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Reading {
    pub count: u64,
    /// The nanoseconds for which it has been on.
    pub time_enabled: u64,
}

pub fn read(sampler: BorrowedFd<'_>) -> io::Result<Reading> {
    let mut reading = Reading::default();
    rustix::io::read(sampler, reading.as_mut_bytes())?;
    Ok(reading)
}

/// Opens an event for one thread, or with -1 for all.
pub(super) fn open(event: &mut perf_event_attr, thread: i32, cpu: u32) -> io::Result<OwnedFd> {
    open_with(event, thread, cpu, 0)
}

pub(super) fn open_with(
    event: &mut perf_event_attr,
    thread: i32,
    cpu: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    let flags = libc::c_ulong::from(flags | PERF_FLAG_FD_CLOEXEC);
    // Older kernels take a larger structure as long as the rest is zeros.
    event.size = size_of::<perf_event_attr>() as u32;
    // SAFETY: the structure has the size that it says, the kernel checks any pointer in it, and the result is a
    // new descriptor that nothing else owns.
    unsafe {
        match libc::syscall(libc::SYS_perf_event_open, &raw mut *event, thread, cpu, -1, flags) {
            ..0 => Err(io::Error::last_os_error()),
            descriptor => Ok(OwnedFd::from_raw_fd(descriptor as i32)),
        }
    }
}
