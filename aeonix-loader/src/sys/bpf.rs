//! Commands of the `bpf` system call that aya lacks, or offers only for sizes known at compile time.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{io, mem};

use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_map_type, bpf_prog_info};

use super::priority;

/// Makes the call with attributes that are zero but for what `fill` sets, and gives them as the kernel left them.
///
/// # Safety
///
/// Every address among the attributes must be valid for all that the command does with it.
unsafe fn bpf(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<bpf_attr> {
    // SAFETY: the caller's promise is the same.
    let (result, attributes) = unsafe { attempt(command, fill) };
    result.map(|_| attributes)
}

/// Like [`bpf`], for a command whose result matters, or whose attributes do even after a failure.
///
/// # Safety
///
/// As for [`bpf`].
pub(super) unsafe fn attempt(
    command: bpf_cmd,
    fill: impl FnOnce(&mut bpf_attr),
) -> (io::Result<i32>, bpf_attr) {
    // SAFETY: the union holds only integers.
    let mut attributes: bpf_attr = unsafe { mem::zeroed() };
    fill(&mut attributes);
    let mut call = || {
        // SAFETY: the attributes have the size given, and the caller answers for the addresses in them.
        match unsafe {
            libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
        } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result as i32),
        }
    };
    (if holds_hooks_off(command) { priority::unpreempted(call) } else { call() }, attributes)
}

fn holds_hooks_off(command: bpf_cmd) -> bool {
    use bpf_cmd::*;
    matches!(
        command,
        BPF_MAP_LOOKUP_ELEM
            | BPF_MAP_UPDATE_ELEM
            | BPF_MAP_DELETE_ELEM
            | BPF_MAP_LOOKUP_AND_DELETE_ELEM
            | BPF_MAP_LOOKUP_BATCH
            | BPF_MAP_LOOKUP_AND_DELETE_BATCH
            | BPF_MAP_UPDATE_BATCH
            | BPF_MAP_DELETE_BATCH
    )
}

/// Runs a raw tracepoint program in the calling task, and gives its result. This allocates nothing, so a child
/// may call it between `fork` and `execve`.
pub fn run(program: BorrowedFd<'_>, arguments: &[u64]) -> io::Result<u32> {
    let fill = |to: &mut bpf_attr| {
        to.test.prog_fd = program.as_raw_fd() as u32;
        if !arguments.is_empty() {
            to.test.ctx_in = arguments.as_ptr() as u64;
            to.test.ctx_size_in = size_of_val(arguments) as u32;
        }
    };
    // SAFETY: the kernel only reads the arguments, and every field of the union is an integer.
    unsafe { Ok(bpf(bpf_cmd::BPF_PROG_TEST_RUN, fill)?.test.retval) }
}

/// What the kernel knows about a program.
pub fn program_info(program: BorrowedFd<'_>) -> io::Result<bpf_prog_info> {
    // SAFETY: the structure holds only integers, and the kernel follows none of its addresses while they are zero.
    unsafe { info(program) }
}

/// # Safety
///
/// `T` must be valid with any bits, and be the structure that the kernel gives for this kind of descriptor.
pub(super) unsafe fn info<T>(descriptor: BorrowedFd<'_>) -> io::Result<T> {
    // SAFETY: the kernel writes at most `info_len` bytes, and the caller vouches for `T`.
    unsafe {
        let mut info: T = mem::zeroed();
        bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, |to| {
            to.info.bpf_fd = descriptor.as_raw_fd() as u32;
            to.info.info_len = size_of::<T>() as u32;
            to.info.info = &raw mut info as u64;
        })?;
        Ok(info)
    }
}

/// # Safety
///
/// `key` must have the size of the map's keys, and `value` be valid for the command on one of its elements.
pub(super) unsafe fn on_element(
    command: bpf_cmd,
    map: BorrowedFd<'_>,
    key: &[u8],
    value: *mut u8,
    flags: u32,
) -> io::Result<()> {
    let fill = |to: &mut bpf_attr| {
        to.__bindgen_anon_2.map_fd = map.as_raw_fd() as u32;
        to.__bindgen_anon_2.key = key.as_ptr() as u64;
        to.__bindgen_anon_2.__bindgen_anon_1.value = value as u64;
        to.__bindgen_anon_2.flags = flags.into();
    };
    // SAFETY: the caller vouches for both addresses.
    unsafe { bpf(command, fill).map(drop) }
}

/// Returns once every program that was running has ended. The kernel promises that of an update to a map of
/// maps, and keeps the promise by waiting for an RCU grace period.
pub fn wait_for_grace_period() -> io::Result<()> {
    let create = |kind: bpf_map_type, inner: i32| {
        // SAFETY: no address is passed, and the result is a new descriptor that nothing else owns.
        unsafe {
            let (created, _) = attempt(bpf_cmd::BPF_MAP_CREATE, |to| {
                let to = &mut to.__bindgen_anon_1;
                (to.map_type, to.inner_map_fd) = (kind as u32, inner as u32);
                (to.key_size, to.value_size, to.max_entries) = (4, 4, 1);
            });
            created.map(|descriptor| OwnedFd::from_raw_fd(descriptor))
        }
    };
    let inner = create(bpf_map_type::BPF_MAP_TYPE_ARRAY, 0)?;
    let outer = create(bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS, inner.as_raw_fd())?;
    let mut value = inner.as_raw_fd().to_ne_bytes();
    // SAFETY: keys and values have 4 bytes.
    unsafe { on_element(bpf_cmd::BPF_MAP_UPDATE_ELEM, outer.as_fd(), &[0; 4], value.as_mut_ptr(), 0) }
}
