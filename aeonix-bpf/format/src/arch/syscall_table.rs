//! The parameters of each system call. `cargo xtask syscalls` writes their declarations to `syscalls.txt`.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::syscall_numbers::{COMPAT_START, Syscalls};
use crate::IntegerType;
use crate::btf::CType;

/// A line for each call: its name in the kernel, a colon, and its parameters as C declares them.
const TABLE: &str = include_str!("syscalls.txt");

static LINES: LazyLock<FxHashMap<&str, &str>> =
    LazyLock::new(|| TABLE.lines().filter_map(|line| line.split_once(':')).collect());

/// The calls that the kernel's tracepoints know by another name, which comes first.
pub const KERNEL_NAMES: [(&str, &str); 6] = [
    ("newstat", "stat"),
    ("newfstat", "fstat"),
    ("newlstat", "lstat"),
    ("newuname", "uname"),
    ("sendfile64", "sendfile"),
    ("umount", "umount2"),
];

/// Parameters that are `char *` but no strings.
const BUFFERS: [&str; 7] = ["buf", "ubuf", "list", "optval", "shmaddr", "u_msg_ptr", "cmdline_ptr"];

/// The structs that have no `long`, no pointer and no padding that depends on the word size.
const SAME_LAYOUT: &str = "sockaddr epoll_event sched_param sched_attr timezone sembuf rlimit64 pollfd mnt_id_req \
    lsm_ctx iocb io_event futex_waitv file_handle statx statmount rseq perf_event_attr open_how new_utsname \
    mount_attr linux_dirent64 landlock_ruleset_attr io_uring_params clone_args cachestat cachestat_range";

pub struct SyscallParameter {
    pub name: &'static str,
    pub kind: SyscallKind,
    pub compat: CompatArgument,
}

/// Where a system call's argument is when a 32-bit process makes the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CompatArgument {
    pub position: u8,
    pub width: CompatWidth,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CompatWidth {
    Unsigned,
    Signed,
    /// The low half, with the high one in the next argument.
    Pair,
    /// A pointer to a struct that a 32-bit process lays out in another way.
    OtherLayout,
}

#[derive(Debug, PartialEq)]
pub enum SyscallKind {
    Word(CType),
    String,
    /// Of strings, such as `argv`.
    List,
}

impl Syscalls {
    /// A call that the table lacks has none.
    pub fn parameters(&self, number: i64) -> Vec<SyscallParameter> {
        let Some((_, name)) = self.all().find(|(known, _)| i64::from(*known) == number) else {
            return Vec::new();
        };
        let is_compat = number >= COMPAT_START.into();
        let (call, count) = if is_compat { compat_twin(name) } else { (name, usize::MAX) };
        let listed = KERNEL_NAMES.iter().find(|(_, usual)| *usual == call).map_or(call, |(own, _)| own);
        let line = LINES.get(listed).copied().unwrap_or("");
        let mut next = 0;
        let parameter = |declaration: &'static str| {
            let (text, parameter) = declaration.trim().rsplit_once(' ')?;
            let kind = match kind(call, text, parameter) {
                // Only the calls with 64-bit times take the structures that 64-bit programs do.
                SyscallKind::Word(CType::Pointer(_)) if is_compat && !name.contains("time64") => {
                    SyscallKind::Word(CType::Pointer(CType::Void.into()))
                }
                kind => kind,
            };
            let structure = text.split(' ').skip_while(|word| *word != "struct").nth(1);
            let width = match text {
                _ if !is_compat
                    && structure.is_some_and(|name| !SAME_LAYOUT.split(' ').any(|same| same == name)) =>
                {
                    CompatWidth::OtherLayout
                }
                "loff_t" | "__u64" => CompatWidth::Pair,
                "long" | "off_t" => CompatWidth::Signed,
                _ => CompatWidth::Unsigned,
            };
            next += u8::from(self.aligns_pairs && width == CompatWidth::Pair && next % 2 == 1);
            // Both kinds of 32-bit process pass `clone` its thread-local storage first.
            let position = match (call, next) {
                ("clone", 3 | 4) if !self.has_clone_backwards => 7 - next,
                _ => next,
            };
            next += if width == CompatWidth::Pair { 2 } else { 1 };
            Some(SyscallParameter { name: parameter, kind, compat: CompatArgument { position, width } })
        };
        let mut declarations: Vec<_> = line.split(',').collect();
        if call == "clone" && self.has_clone_backwards {
            declarations.swap(3, 4);
        }
        declarations.into_iter().filter_map(parameter).take(count).collect()
    }
}

/// For a call that only 32-bit programs have: the 64-bit call whose first so many parameters it shares.
fn compat_twin(name: &str) -> (&str, usize) {
    match name {
        "fstatat64" => ("newfstatat", 4),
        "mmap2" => ("mmap", 5),
        "waitpid" => ("wait4", 3),
        "umount" => ("umount2", 1),
        "ugetrlimit" => ("getrlimit", 2),
        "send" => ("sendto", 4),
        "recv" => ("recvfrom", 4),
        "_newselect" => ("select", 5),
        "statfs64" | "fstatfs64" | "truncate64" | "ftruncate64" => (&name[..name.len() - 2], 1),
        _ => (
            ["_time64", "32", "64"].iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name),
            usize::MAX,
        ),
    }
}

fn kind(call: &str, text: &str, name: &str) -> SyscallKind {
    let is_buffer = BUFFERS.contains(&name) || matches!(call, "sethostname" | "setdomainname");
    SyscallKind::Word(match CType::declared(text) {
        _ if text == "const char *const *" => return SyscallKind::List,
        Some(CType::Pointer(pointee)) if *pointee == CType::Character && !is_buffer => {
            return SyscallKind::String;
        }
        Some(CType::Pointer(pointee)) if *pointee == CType::Character => CType::Pointer(CType::Void.into()),
        // The kernel declares many descriptors unsigned, but programs pass -1.
        Some(CType::Integer(_)) if name.split('_').any(|word| word.ends_with("fd")) || name == "fildes" => {
            CType::Integer(IntegerType { bits: 32, signed: true })
        }
        declared => declared.unwrap_or(CType::INT),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(name: &str) -> String {
        let syscalls = &crate::Architecture::X86_64.abi().syscalls;
        let describe = |SyscallParameter { name, kind, compat }| match kind {
            SyscallKind::Word(ty) => format!("{name}:{ty}@{}", compat.position),
            other => format!("{name}:{other:?}@{}", compat.position),
        };
        syscalls
            .parameters(syscalls.number(name).unwrap())
            .into_iter()
            .map(describe)
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn every_type_in_the_table_is_known() {
        for declaration in
            TABLE.lines().filter_map(|line| line.split_once(": ")).flat_map(|(_, list)| list.split(", "))
        {
            assert!(CType::declared(declaration.rsplit_once(' ').unwrap().0).is_some(), "{declaration}");
        }
    }

    #[test]
    fn parameters_have_their_types_and_their_32_bit_places() {
        assert_eq!(described("openat"), "dfd:i32@0 filename:String@1 flags:i32@2 mode:u16@3");
        assert_eq!(described("execve"), "filename:String@0 argv:List@1 envp:List@2");
        assert_eq!(described("write"), "fd:i32@0 buf:*void@1 count:u64@2");
        assert_eq!(described("fallocate"), "fd:i32@0 mode:i32@1 offset:int@2 len:int@4");
        assert_eq!(described("stat"), "filename:String@0 statbuf:*kernel.stat@1");
        assert_eq!(described("stat64"), "filename:String@0 statbuf:*void@1");
        assert_eq!(described("setuid32"), "uid:u32@0");
        assert_eq!(described("getpid"), "");
    }
}
