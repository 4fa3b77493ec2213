//! A map that lasts exactly as long as some programs do. A program's own id goes long before its memory.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_map_info, bpf_map_type};

use super::bpf::{attempt, info};

/// Makes a map that only these programs hold, and gives its id.
pub fn bind<'a>(programs: impl Iterator<Item = BorrowedFd<'a>>) -> io::Result<u32> {
    let define = |to: &mut bpf_attr| {
        // SAFETY: every field of the union is an integer.
        let to = unsafe { &mut to.__bindgen_anon_1 };
        (to.map_type, to.key_size, to.value_size, to.max_entries) =
            (bpf_map_type::BPF_MAP_TYPE_ARRAY as u32, 4, 4, 1);
    };
    // SAFETY: no address is passed, and the result is a new descriptor that nothing else owns.
    let map = unsafe { OwnedFd::from_raw_fd(attempt(bpf_cmd::BPF_MAP_CREATE, define).0?) };
    for program in programs {
        let name = |to: &mut bpf_attr| {
            to.prog_bind_map.prog_fd = program.as_raw_fd() as u32;
            to.prog_bind_map.map_fd = map.as_raw_fd() as u32;
        };
        // SAFETY: no address is passed.
        unsafe { attempt(bpf_cmd::BPF_PROG_BIND_MAP, name) }.0?;
    }
    // SAFETY: the structure holds only integers, and is the one for maps.
    Ok(unsafe { info::<bpf_map_info>(map.as_fd()) }?.id)
}

/// It takes `CAP_SYS_ADMIN`.
pub fn exists(id: u32) -> io::Result<bool> {
    // SAFETY: no address is passed, and every field of the union is an integer.
    let (result, next) = unsafe {
        let (result, attributes) = attempt(bpf_cmd::BPF_MAP_GET_NEXT_ID, |to| {
            to.__bindgen_anon_6.__bindgen_anon_1.start_id = id - 1
        });
        (result, attributes.__bindgen_anon_6.next_id)
    };
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|_| next == id),
    }
}
