//! What the tests must know of the architecture that they run on, and which of them depend on it.

use aeonix_format::Architecture;

pub const IS_ARM: bool = matches!(Architecture::HOST, Architecture::Aarch64);

pub const GETPPID: i64 = libc::SYS_getppid;

/// A function of the kernel's that is in the stack of every system call.
pub const SYSCALL_ENTRY: &str = if IS_ARM { "el0_svc" } else { "do_syscall_64" };

/// The kernel's function for `getppid`.
pub const GETPPID_FUNCTION: &str = if IS_ARM { "__arm64_sys_getppid" } else { "__do_sys_getppid" };

pub const VDSO_CLOCK: &str = if IS_ARM { "__kernel_clock_gettime" } else { "__vdso_clock_gettime" };

/// A part of the name of each test that reads registers, code or the numbers of system calls.
pub const DEPENDENT_TESTS: &[&str] = &[
    "applications::stacks::a_walk",
    "applications::stacks::callers",
    "applications::stacks::stripped",
    "applications::types::",
    "architectures::",
    "compatibility::",
    "embedders::the_c_example",
    "fuzz::",
    "kernel::probes/",
    "kernel::syscalls/",
    "scripts::scripts_print",
    "tools::files::opensnoop",
    "tools::network::addresses_and_payloads",
    "tools::processes::execsnoop",
    "tracing_faults::returns_without_entries::",
    "user_code::copies::",
    "user_code::returns::",
];

/// Puts a system call's number in the place of each `<name>`.
pub fn with_numbers(text: &str) -> String {
    let calls = Architecture::HOST.abi().syscalls.all().filter(|_| text.contains('<'));
    calls
        .fold(text.to_owned(), |text, (number, name)| text.replace(&format!("<{name}>"), &number.to_string()))
}
