//! Chooses the QEMU that runs the VMs: the machine's own, or one that is unpacked into the cache.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::{host, kernels};

/// Before 8.1, one emulated CPU can keep running code that another has just rewritten, as the kernel does for every
/// probe. Before 9.0, the emulator has no x2APIC, and so at most 255 CPUs. Before 9.1, its Arm machine has one
/// serial port.
const OLDEST: (u32, u32) = (9, 1);

pub enum Emulator {
    Installed,
    /// The folder of Debian unstable's packages, with their own C library.
    Unpacked(PathBuf),
}

impl Emulator {
    /// Fetches a QEMU unless the machine or the cache has one that is new enough.
    pub fn get(arch: Arch) -> Result<Emulator> {
        let banner = host::read(Command::new(program(arch)).arg("--version"));
        if banner.is_ok_and(|banner| parse_version(&banner) >= Some(OLDEST)) {
            return Ok(Emulator::Installed);
        }
        let folder = kernels::folder(&arch.qualify("qemu"))?;
        if !folder.exists() {
            let (major, minor) = OLDEST;
            fetch(arch, &folder)
                .with_context(|| format!("cannot fetch QEMU; install {major}.{minor} or later"))?;
        }
        Ok(Emulator::Unpacked(folder))
    }

    /// The program, with its choice of processors.
    pub fn command(&self, arch: Arch, possible_cpus: Option<u32>) -> Command {
        let mut qemu = match self {
            Emulator::Installed => Command::new(program(arch)),
            Emulator::Unpacked(root) => {
                let libraries = root.join("usr/lib").join(Arch::HOST.triplet());
                let linker =
                    if Arch::HOST == Arch::X86_64 { "ld-linux-x86-64.so.2" } else { "ld-linux-aarch64.so.1" };
                let mut qemu = Command::new(libraries.join(linker));
                qemu.arg("--library-path").arg(&libraries).arg(root.join("usr/bin").join(program(arch)));
                for firmware in ["usr/share/qemu", "usr/share/seabios"] {
                    qemu.arg("-L").arg(root.join(firmware));
                }
                qemu.env("QEMU_MODULE_DIR", libraries.join("qemu"));
                qemu
            }
        };
        // The emulated CPU is an old one: with all of QEMU's features, our commands take twice as long.
        let emulated = ["-accel", "tcg,thread=multi", "-cpu"];
        match possible_cpus {
            // This one signs return addresses, by a cheap method.
            _ if arch == Arch::Aarch64 => qemu.args(emulated).args([
                "max,pauth-impdef=on,sve=off,sme=off,pmu=off",
                "-machine",
                "virt",
                "-smp",
                "2",
            ]),
            // More than 255 take the newer chipset and interrupt controller, which KVM offers only on some hosts.
            Some(count) => qemu
                .args(emulated)
                .args([
                    "Nehalem,x2apic=on,hypervisor=off",
                    "-machine",
                    "q35",
                    "-smp",
                    &format!("2,maxcpus={count}"),
                ])
                .args(["-device", "intel-iommu,intremap=on,eim=on"])
                // Linux counts empty sockets only under a hypervisor that it knows, and QEMU can answer as this one.
                .args(["-smbios", "type=1,serial=VMware"]),
            // Like the emulator, it has no performance counters, so that tests find the same machine either way.
            None if arch.is_host() && has_kvm() => {
                qemu.args(["-accel", "kvm", "-cpu", "host,pmu=off", "-smp", "2"])
            }
            None => qemu.args(emulated).args(["Nehalem", "-smp", "2"]),
        };
        qemu
    }
}

/// Whether a VM has died of a breakpoint that the kernel had already taken out, and that only the emulator's translation
/// of the code still had. The kernel puts one into each instruction that it patches.
pub fn is_emulator_fault(error: &anyhow::Error) -> bool {
    !has_kvm() && format!("{error:#}").contains("Oops: int3")
}

fn program(arch: Arch) -> String {
    format!("qemu-system-{}", arch.name())
}

fn fetch(arch: Arch, folder: &Path) -> Result<()> {
    kernels::fill(folder, "QEMU", |scratch, unpacked| {
        let archive = Archive::of_release(kernels::UNSTABLE, scratch)?;
        let package = if arch == Arch::X86_64 { "qemu-system-x86" } else { "qemu-system-arm" };
        archive.unpack(&archive.closure(&[package])?, unpacked)
    })
}

/// Reads `QEMU emulator version 7.2.22 (...)`.
fn parse_version(banner: &str) -> Option<(u32, u32)> {
    let mut numbers = banner.split_once("version ")?.1.split('.').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

/// Some virtual machines have a `/dev/kvm` without the hardware behind it, so the CPU's flags decide.
fn has_kvm() -> bool {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpus.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
        && File::options().read(true).write(true).open("/dev/kvm").is_ok()
}
