//! Makes aya's loader without the kernel's types.
//!
//! aya 0.14's only constructor decodes all of them if it finds their file, which takes twice as long as the rest
//! of a start. It wants them only for kernel fields, which are relocated before it sees an object. aya 0.15 reads
//! them on first use, which makes this file needless.

use std::io;

use aya::EbpfLoader;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};

/// The calling thread can open no file afterwards, so it must be one that is about to end.
pub fn new() -> EbpfLoader<'static> {
    // Where the file cannot be hidden, only time is lost.
    _ = hide_files();
    EbpfLoader::new()
}

/// Holds for the calling thread alone, and takes no privilege. It uses `prctl`, since a service's own filter may
/// kill a process that calls `seccomp`.
fn hide_files() -> io::Result<()> {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        // The call's number is the first word.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_openat as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOENT as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the kernel only copies the filter, whose length is that of its steps.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::ErrorKind;

    #[test]
    fn files_are_hidden_from_the_one_thread() {
        let hidden = std::thread::spawn(|| {
            super::hide_files().unwrap();
            File::open("/").unwrap_err().kind()
        });
        assert_eq!(hidden.join().unwrap(), ErrorKind::NotFound);
        assert!(File::open("/").is_ok());
    }
}
