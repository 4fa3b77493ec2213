//! System calls that no library would make: by number, and with strings in memory that is not yet paged in.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::ptr;

use anyhow::{Result, bail, ensure};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous};
use syscalls::Sysno;

const PAGE: usize = 4096;
const CURRENT_DIRECTORY: i64 = -100;

/// Makes a call with zeros for arguments, and ignores the answer. Libraries insist that an id is positive, but one
/// from outside the PID namespace is 0.
pub fn about_self(which: Sysno) {
    call(which.id().into(), [0; 6]);
}

/// Takes `CALL,ARGUMENT,...`, where the call is a name or a number.
pub fn by_number(list: &str) -> Result<()> {
    let (which, arguments) = list.split_once(',').unwrap_or((list, "0"));
    call(
        which.parse::<Sysno>().map_or_else(|()| which.parse(), |known| Ok(known.id().into()))?,
        numbers(arguments)?,
    );
    Ok(())
}

/// Reads up to `N` integers with commas between them. The rest are zero.
pub fn numbers<const N: usize>(list: &str) -> Result<[i64; N]> {
    ensure!(list.split(',').count() <= N, "`{list}` has more than {N} numbers");
    let mut numbers = [0; N];
    for (number, text) in numbers.iter_mut().zip(list.split(',')) {
        *number = text.parse()?;
    }
    Ok(numbers)
}

/// Tries to open a path for reading, and keeps the descriptor.
pub fn open(path: &str) -> Result<()> {
    open_at(CString::new(path)?.as_ptr() as i64);
    Ok(())
}

/// Puts a text into a page that this process has never touched, and gives its address.
pub fn untouched(text: &str) -> Result<i64> {
    let (file, address) = map_untouched()?;
    file.write_all_at(text.as_bytes(), 0)?;
    Ok(address)
}

/// The same, with the text's first two bytes in a page that is present.
pub fn half_touched(text: &str) -> Result<i64> {
    let (file, address) = map_untouched()?;
    let (start, rest) = text.as_bytes().split_at(2);
    file.write_all_at(rest, PAGE as u64)?;
    let writable = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: this replaces the first page of our own new mapping, and writes within it.
    unsafe {
        let page = mmap_anonymous(address as *mut _, PAGE, writable, MapFlags::PRIVATE | MapFlags::FIXED)?;
        ptr::copy_nonoverlapping(start.as_ptr(), page.cast::<u8>().add(PAGE - 2), 2);
    }
    Ok(address + PAGE as i64 - 2)
}

/// The address of a page for which any reader waits until it is killed: its faults go to a descriptor that nobody reads.
pub fn never_present() -> Result<i64> {
    const AGREE_ON_API: i64 = 0xc018_aa3f;
    const API: i64 = 0xaa;
    const REGISTER: i64 = 0xc020_aa00;
    const MISSING_PAGES: i64 = 1;
    // SAFETY: the kernel picks a free address, and only the kernel reads from it.
    let page = unsafe { mmap_anonymous(ptr::null_mut(), PAGE, ProtFlags::READ, MapFlags::PRIVATE)? } as i64;
    let faults = call(Sysno::userfaultfd.id().into(), [0; 6]);
    for (request, mut words) in
        [(AGREE_ON_API, [API, 0, 0, 0]), (REGISTER, [page, PAGE as i64, MISSING_PAGES, 0])]
    {
        let result = call(Sysno::ioctl.id().into(), [faults, request, words.as_mut_ptr() as i64, 0, 0, 0]);
        ensure!(result == 0, "userfaultfd gave {faults}, and its request {request:#x} gave {result}");
    }
    Ok(page)
}

/// Runs `PROGRAM,ARGUMENT,...`, with the words and the array that points to them in untouched pages.
pub fn exec_untouched(words: &str) -> Result<()> {
    let (file, address) = map_untouched()?;
    let mut offset = 0;
    for (index, word) in words.split(',').enumerate() {
        file.write_all_at(word.as_bytes(), offset as u64)?;
        file.write_all_at(&(address + offset as i64).to_ne_bytes(), (PAGE + index * 8) as u64)?;
        offset += word.len() + 1;
    }
    bail!("execve gave {}", call(Sysno::execve.id().into(), [address, address + PAGE as i64, 0, 0, 0, 0]))
}

/// Takes one page fault for each of so many new pages.
pub fn touch(pages: usize) -> Result<()> {
    for _ in 0..pages {
        // SAFETY: the mapping is new and writable. One page at a time keeps huge pages out of it.
        unsafe {
            let page =
                mmap_anonymous(ptr::null_mut(), PAGE, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE)?;
            page.cast::<u8>().write_volatile(1);
        }
    }
    Ok(())
}

/// Two pages of zeros, and the file through which to fill them without mapping them in.
fn map_untouched() -> Result<(File, i64)> {
    let file = File::from(memfd_create("untouched", MemfdFlags::CLOEXEC)?);
    file.set_len(2 * PAGE as u64)?;
    // SAFETY: the kernel picks a free address, and only the kernel reads from it.
    let address = unsafe { mmap(ptr::null_mut(), 2 * PAGE, ProtFlags::READ, MapFlags::SHARED, &file, 0)? };
    Ok((file, address as i64))
}

pub fn open_at(path: i64) {
    call(Sysno::openat.id().into(), [CURRENT_DIRECTORY, path, 0, 0, 0, 0]);
}

fn call(number: i64, arguments: [i64; 6]) -> i64 {
    let [a, b, c, d, e, f] = arguments.map(|argument| argument as usize);
    // SAFETY: the tests ask only for calls that write none of our memory, or only what they are lent.
    unsafe { syscalls::raw::syscall6(number as usize, a, b, c, d, e, f) as i64 }
}
