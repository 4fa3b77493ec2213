//! The hand-tuned C that the benchmark holds Aeonix against.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::host;

pub const CLANG: &str = "clang-19";
/// How the makefile compiles the probes.
pub const PROBE_FLAGS: &[&str] =
    &["-O2", "-g", "-target", "bpf", "-mcpu=v3", "-isystem/usr/include/x86_64-linux-gnu"];

pub fn source() -> PathBuf {
    host::workspace().join("xtask/baseline")
}

/// Gives the folder with `driver`, `workload`, `batches` and the generated header.
pub fn build() -> Result<PathBuf> {
    let folder = host::target().join("baseline");
    let mut make = Command::new("make");
    make.arg("--silent").arg(format!("OUT={}", folder.display())).current_dir(source());
    // Debian leaves bpftool's folder off an ordinary user's path.
    host::run(make.env("PATH", env::var("PATH").unwrap_or_default() + ":/usr/sbin"))?;
    Ok(folder)
}
