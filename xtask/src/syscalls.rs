//! Writes the compiler's table of system calls from the default test kernel, so that compiling needs no root.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;

use crate::cargo::Programs;
use crate::description;

const TABLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../aeonix-bpf/format/src/arch/syscalls.txt");

pub fn run() -> Result<ExitCode> {
    let events = description::get(&Programs::build()?)?.join("tracefs/events/syscalls");
    let mut lines = Vec::new();
    for entry in events.read_dir()? {
        let entry = entry?;
        if let Some(call) = entry.file_name().to_string_lossy().strip_prefix("sys_enter_") {
            lines.push(format!("{call}:{}\n", parameters(&entry.path().join("format"))?.join(",")));
        }
    }
    lines.sort();
    fs::write(TABLE, format!("# Written by `cargo xtask syscalls`.\n{}", lines.concat()))?;
    Ok(ExitCode::SUCCESS)
}

/// Their declarations, each after a space.
fn parameters(format: &Path) -> Result<Vec<String>> {
    let text = fs::read_to_string(format)?;
    let fields = text.lines().filter_map(|line| line.strip_prefix("\tfield:")?.split(';').next());
    Ok(fields
        .skip_while(|field| !field.ends_with("__syscall_nr"))
        .skip(1)
        .map(|field| format!(" {field}"))
        .collect())
}
