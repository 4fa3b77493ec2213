//! Installs the Debian packages that a task needs and the machine lacks.

use std::io;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::{baseline, c_lint, host, stock};

/// A Debian package, known to be there by one of its programs, or by the full path of another file.
#[derive(Clone, Copy)]
pub struct Package {
    name: &'static str,
    program: &'static str,
}

/// Rust links through `cc`, so this is seldom missing.
const BINUTILS: Package = Package { name: "binutils", program: "strip" };
const BPFTOOL: Package = Package { name: "bpftool", program: "bpftool" };
const BUSYBOX: Package = Package { name: "busybox-static", program: "busybox" };
/// It brings `gcc`.
const GXX: Package = Package { name: "g++", program: "g++" };
const GO: Package = Package { name: "golang-go", program: "go" };
const LLVM: Package = Package { name: "llvm", program: "llvm-objdump" };
const REDIS: Package = Package { name: "redis-tools", program: "redis-benchmark" };
const SETPRIV: Package = Package { name: "util-linux", program: "setpriv" };
const STRACE: Package = Package { name: "strace", program: "strace" };
const XZ: Package = Package { name: "xz-utils", program: "xz" };

/// What the tests without a kernel run.
pub const FOR_INTERPRETER_TESTS: &[Package] =
    &[BINUTILS, GO, GXX, LLVM, XZ, Package { name: "neovim", program: "nvim" }];
/// What it takes to make a virtual machine, and what any may run.
pub const FOR_VM: &[Package] = &[
    BINUTILS,
    BPFTOOL,
    BUSYBOX,
    SETPRIV,
    STRACE,
    Package { name: "bash", program: "bash" },
    Package { name: "crun", program: "crun" },
    Package { name: "mdadm", program: "mdadm" },
    Package { name: "xfsprogs", program: "mkfs.xfs" },
];
/// What builds the programs that kernel tests trace, and those that are traced as Debian builds them.
pub const FOR_KERNEL_TESTS: &[Package] = &[
    GO,
    GXX,
    REDIS,
    XZ,
    Package { name: "gdb", program: "gdb" },
    Package { name: "nodejs", program: "node" },
    Package { name: "openssl", program: "openssl" },
    Package { name: "python3", program: stock::PYTHON },
];

/// What the benchmark's C baseline is built with.
pub const FOR_BASELINE: &[Package] = &[
    BPFTOOL,
    Package { name: "clang-19", program: baseline::CLANG },
    Package { name: "libbpf-dev", program: "/usr/include/bpf/libbpf.h" },
    Package { name: "make", program: "make" },
];
/// What checks the Go, and the C once the baseline is built.
pub const FOR_LINT: &[Package] = &[
    GO,
    GXX,
    Package { name: c_lint::FORMATTER, program: c_lint::FORMATTER },
    Package { name: c_lint::LINTER, program: c_lint::LINTER },
];
/// What the benchmark measures with.
pub const FOR_BENCHMARK: &[Package] = &[BINUTILS, REDIS, Package { name: "time", program: "time" }];
/// What packs a release.
pub const FOR_DIST: &[Package] = &[BINUTILS];

/// What compiles and links for another architecture.
pub fn for_building(arch: Arch) -> &'static [Package] {
    match arch {
        Arch::X86_64 => &[Package { name: "g++-x86-64-linux-gnu", program: "x86_64-linux-gnu-g++" }],
        Arch::Aarch64 => &[Package { name: "g++-aarch64-linux-gnu", program: "aarch64-linux-gnu-g++" }],
    }
}

/// Of those whose programs run in a VM.
pub fn names(packages: &[Package]) -> Vec<&'static str> {
    let names = packages.iter().map(|package| package.name);
    names.filter(|name| ![BINUTILS.name, GXX.name].contains(name)).collect()
}

/// Installs those of the packages that are missing, and says which they are.
pub fn install(packages: &[Package]) -> Result<()> {
    let missing = packages.iter().filter(|package| host::find_program(package.program).is_none());
    let mut names: Vec<_> = missing.map(|package| package.name).collect();
    names.sort_unstable();
    names.dedup();
    if names.is_empty() {
        return Ok(());
    }
    let list = names.join(" ");
    ensure!(
        host::find_program("apt-get").is_some(),
        "this machine has no apt-get: install its equivalents of the Debian packages {list}"
    );
    eprintln!("xtask: installing the Debian packages {list}");
    // A fresh machine has no package lists, and old lists name files that the archive has dropped.
    update_lists()
        .and_then(|()| apt_get())
        .and_then(|mut apt| host::run(apt.args(["install", "--no-install-recommends"]).args(&names)))
        .with_context(|| format!("cannot install packages; as root, run `apt-get install {list}`"))
}

/// Runs `apt-get update`. One broken source fails it while the others are updated, so that is only a warning.
pub fn update_lists() -> Result<()> {
    if let Err(error) = host::run(apt_get()?.arg("update")) {
        eprintln!("xtask: warning: {error:#}");
    }
    Ok(())
}

fn apt_get() -> Result<Command> {
    let mut command = host::as_root("env")?;
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=120"]);
    // Standard output belongs to the command that `xtask vm` runs.
    command.stdout(io::stderr());
    Ok(command)
}
