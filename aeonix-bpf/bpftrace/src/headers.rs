//! What stands in for the headers that are not read: the macros that scripts commonly take from them. BTF has no macros.

use std::path::Path;

use aeonix_format::arch::Abi;

const KERNEL_FOLDERS: &str =
    "acpi asm asm-generic crypto drm kvm linux media net rdma scsi sound trace uapi vdso xen";
const LIBRARY_FOLDERS: &str = "arpa bits netinet sys";
const LIBRARY_FILES: &str =
    "errno.h fcntl.h inttypes.h limits.h signal.h stdbool.h stddef.h stdint.h time.h unistd.h";

/// From 1, with each one's description.
pub const SIGNALS: [(&str, &str); 31] = [
    ("HUP", "Hangup"),
    ("INT", "Interrupt"),
    ("QUIT", "Quit"),
    ("ILL", "Illegal instruction"),
    ("TRAP", "Trace/breakpoint trap"),
    ("ABRT", "Aborted"),
    ("BUS", "Bus error"),
    ("FPE", "Floating point exception"),
    ("KILL", "Killed"),
    ("USR1", "User defined signal 1"),
    ("SEGV", "Segmentation fault"),
    ("USR2", "User defined signal 2"),
    ("PIPE", "Broken pipe"),
    ("ALRM", "Alarm clock"),
    ("TERM", "Terminated"),
    ("STKFLT", "Stack fault"),
    ("CHLD", "Child exited"),
    ("CONT", "Continued"),
    ("STOP", "Stopped (signal)"),
    ("TSTP", "Stopped"),
    ("TTIN", "Stopped (tty input)"),
    ("TTOU", "Stopped (tty output)"),
    ("URG", "Urgent I/O condition"),
    ("XCPU", "CPU time limit exceeded"),
    ("XFSZ", "File size limit exceeded"),
    ("VTALRM", "Virtual timer expired"),
    ("PROF", "Profiling timer expired"),
    ("WINCH", "Window changed"),
    ("IO", "I/O possible"),
    ("PWR", "Power failure"),
    ("SYS", "Bad system call"),
];

/// After each prefix, those that are the same on every supported kernel and architecture.
const MACROS: &[(&str, &str)] = &[
    ("AF_", FAMILIES),
    ("PF_", FAMILIES),
    ("PF_", "EXITING=4 WQ_WORKER=0x20 FORKNOEXEC=0x40 MEMALLOC=0x800 KTHREAD=0x200000"),
    (
        "TASK_",
        "RUNNING=0 INTERRUPTIBLE=1 UNINTERRUPTIBLE=2 PARKED=0x40 DEAD=0x80 WAKEKILL=0x100 WAKING=0x200",
    ),
    ("TASK_", "NOLOAD=0x400 NEW=0x800 KILLABLE=0x102 IDLE=0x402 NORMAL=3 COMM_LEN=16"),
    ("__TASK_", "STOPPED=4 TRACED=8"),
    ("EXIT_", "DEAD=0x10 ZOMBIE=0x20"),
    ("O_", "RDONLY=0 WRONLY=1 RDWR=2 ACCMODE=3 CREAT=0100 EXCL=0200 NOCTTY=0400 TRUNC=01000 APPEND=02000"),
    ("O_", "NONBLOCK=04000 DSYNC=010000 NOATIME=01000000 CLOEXEC=02000000 SYNC=04010000 PATH=010000000"),
    ("AT_", "FDCWD=-100 SYMLINK_NOFOLLOW=0x100 REMOVEDIR=0x200 EMPTY_PATH=0x1000"),
    ("S_", "IFMT=0170000 IFSOCK=0140000 IFLNK=0120000 IFREG=0100000 IFBLK=060000 IFDIR=040000 IFCHR=020000"),
    ("S_", "IFIFO=010000 ISUID=04000 ISGID=02000 ISVTX=01000"),
    ("SEEK_", "SET=0 CUR=1 END=2"),
    ("FMODE_", "READ=1 WRITE=2 EXEC=0x20"),
    ("MAY_", "EXEC=1 WRITE=2 READ=4"),
    ("PROT_", "NONE=0 READ=1 WRITE=2 EXEC=4"),
    ("VM_", "READ=1 WRITE=2 EXEC=4 SHARED=8"),
    ("MAP_", "SHARED=1 PRIVATE=2 FIXED=0x10 ANONYMOUS=0x20 NORESERVE=0x4000 POPULATE=0x8000 STACK=0x20000"),
    ("MAP_", "HUGETLB=0x40000"),
    ("CLONE_", "VM=0x100 FS=0x200 FILES=0x400 SIGHAND=0x800 VFORK=0x4000 THREAD=0x10000 NEWNS=0x20000"),
    ("CLONE_", "NEWUSER=0x10000000 NEWPID=0x20000000 NEWNET=0x40000000"),
    ("CLOCK_", "REALTIME=0 MONOTONIC=1 BOOTTIME=7"),
    ("FUTEX_", "WAIT=0 WAKE=1 WAIT_BITSET=9 WAKE_BITSET=10 PRIVATE_FLAG=128"),
    ("SOCK_", "STREAM=1 DGRAM=2 RAW=3 SEQPACKET=5 NONBLOCK=04000 CLOEXEC=02000000"),
    ("MSG_", "OOB=1 PEEK=2 TRUNC=0x20 DONTWAIT=0x40 WAITALL=0x100 NOSIGNAL=0x4000 MORE=0x8000"),
    ("IPPROTO_", "IP=0 ICMP=1 TCP=6 UDP=17 IPV6=41 ICMPV6=58"),
    ("ETH_", "ALEN=6 HLEN=14 P_IP=0x800 P_ARP=0x806 P_8021Q=0x8100 P_IPV6=0x86dd"),
    ("TCPHDR_", "FIN=1 SYN=2 RST=4 PSH=8 ACK=0x10 URG=0x20"),
    ("NSEC_PER_", "USEC=1000 MSEC=1000000 SEC=1000000000"),
    ("", "NULL=0 PATH_MAX=4096 NAME_MAX=255 IFNAMSIZ=16 DISK_NAME_LEN=32 MINORBITS=20 MINORMASK=0xfffff"),
    ("", "SECTOR_SHIFT=9 SECTOR_SIZE=512 REQ_OP_MASK=255 MAX_ERRNO=4095 EWOULDBLOCK=11 SOL_SOCKET=1"),
    ("", "INT_MAX=0x7fffffff UINT_MAX=0xffffffff LONG_MAX=0x7fffffffffffffff ULONG_MAX=0xffffffffffffffff"),
];

const FAMILIES: &str =
    "UNSPEC=0 UNIX=1 LOCAL=1 INET=2 BRIDGE=7 INET6=10 NETLINK=16 PACKET=17 VSOCK=40 XDP=44";

pub fn is_of_kernel(header: &str) -> bool {
    is_in(KERNEL_FOLDERS, header)
}

pub fn is_of_library(header: &str) -> bool {
    is_in(LIBRARY_FOLDERS, header)
        || LIBRARY_FILES.split(' ').any(|file| file == header)
        || Path::new("/usr/include").join(header).is_file()
}

fn is_in(folders: &str, header: &str) -> bool {
    header.split_once('/').is_some_and(|(first, _)| folders.split(' ').any(|folder| folder == first))
}

/// Without its `SIG`.
pub fn signal(name: &str) -> Option<i128> {
    SIGNALS.iter().position(|(known, _)| *known == name).map(|position| position as i128 + 1)
}

pub fn value(name: &str, abi: &Abi) -> Option<i128> {
    let listed = |(prefix, entries): &(&str, &str)| {
        let name = name.strip_prefix(prefix)?;
        let text = entries.split(' ').find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))?;
        text.parse().ok().filter(|_| text.starts_with('-')).or(crate::syntax::integer(text).map(i128::from))
    };
    match name {
        // Only a constant expression gets this machine's. Any other asks the kernel that runs it.
        "PAGE_SHIFT" => Some(rustix::param::page_size().ilog2().into()),
        "PAGE_SIZE" => Some(rustix::param::page_size() as i128),
        _ if let Some(call) = name.strip_prefix("__NR_").or(name.strip_prefix("SYS_")) => {
            abi.syscalls.number(call).map(i128::from)
        }
        _ if let Some(signal) = name.strip_prefix("SIG").and_then(signal) => Some(signal),
        _ => MACROS.iter().find_map(listed).or_else(|| {
            (1..=531).find(|&code| syscalls::Errno::new(code).name() == Some(name)).map(i128::from)
        }),
    }
}
