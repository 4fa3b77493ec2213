//! The BTF and tracepoint formats of a test kernel. The tests compile against these and not against the running
//! kernel's, so they need no root for it and give the same objects on every machine.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cargo::Programs;
use crate::host;
use crate::kernels::{self, DEFAULT, Kernel};
use crate::vm::{self, Image};

/// The files of tracefs claim to be empty, so they are copied before they are archived.
const COLLECT: &str = "mkdir -p /tmp/out/tracefs && mount -t tracefs tracefs /mnt && cd /mnt \
    && cp --parents events/*/*/format /tmp/out/tracefs && cp /sys/kernel/btf/vmlinux /tmp/out/btf \
    && tar c -C /tmp/out . | gzip -1";

/// Gives a folder with `btf` and `tracefs/` of the programs' default test kernel, which is booted for them the first time.
pub fn get(programs: &Programs) -> Result<PathBuf> {
    let kernel = Kernel::get(DEFAULT, programs.arch)?;
    let cache = kernels::folder(&programs.arch.qualify(DEFAULT))?;
    let folder = cache.join("description");
    if folder.exists() {
        return Ok(folder);
    }
    eprintln!("xtask: reading the types and tracepoints of Linux {DEFAULT}");
    let scratch = host::scratch_in(&cache)?;
    let (archive, unpacked) = (scratch.path().join("archive"), scratch.path().join("unpacked"));
    let command = ["sh", "-c", COLLECT].map(String::from);
    let status = vm::execute(&kernel, Image::bare(programs)?, &command, &mut File::create(&archive)?)?;
    ensure!(status == 0, "cannot read the types and tracepoints of Linux {DEFAULT}");
    fs::create_dir(&unpacked)?;
    host::run(Command::new("tar").arg("xf").arg(archive).arg("-C").arg(&unpacked))?;
    host::publish(&unpacked, &folder)?;
    Ok(folder)
}
