//! Checks the project's C with clang-format and clang-tidy, whose settings lie at the top of the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{baseline, host};

pub const FORMATTER: &str = "clang-format-19";
pub const LINTER: &str = "clang-tidy-19";

/// The folders with C. Every `.c`, `.cc` and `.h` file in them is checked, and may include the headers of any of them.
const FOLDERS: &[&str] = &[
    "aeonix-loader/c/examples",
    "aeonix-loader/c/include",
    "aeonix-loader/c/tests",
    "tests/programs",
    "xtask/baseline",
];

pub fn check_format() -> Result<()> {
    host::run(Command::new(FORMATTER).args(["--dry-run", "--Werror"]).args(files()?))
}

pub fn lint() -> Result<()> {
    let generated = baseline::build()?;
    let (probes, others): (Vec<_>, Vec<_>) =
        files()?.into_iter().partition(|file| file.to_string_lossy().ends_with(".bpf.c"));
    let (in_cpp, others): (Vec<_>, _) =
        others.into_iter().partition(|file| file.to_string_lossy().ends_with(".cc"));
    for (files, flags) in [(probes, baseline::PROBE_FLAGS), (in_cpp, &["-xc++"]), (others, &[])] {
        let mut command = Command::new(LINTER);
        command.arg("--quiet").args(files).args(["--", "-xc", "-Wall"]).args(flags);
        command.args(FOLDERS.iter().map(|folder| format!("-I{}", host::workspace().join(folder).display())));
        let output = command.arg("-isystem").arg(&generated).output();
        let output = output.with_context(|| format!("cannot start `{LINTER}`"))?;
        // Even when all is well, it counts the warnings in system headers that it has left out.
        let findings = [output.stdout, output.stderr].concat();
        ensure!(output.status.success(), "`{LINTER}` failed:\n{}", String::from_utf8_lossy(&findings));
    }
    Ok(())
}

fn files() -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for folder in FOLDERS {
        for entry in
            fs::read_dir(host::workspace().join(folder)).with_context(|| format!("cannot list {folder}"))?
        {
            files.push(entry?.path());
        }
    }
    files.retain(|file| file.extension().is_some_and(|end| end == "c" || end == "cc" || end == "h"));
    files.sort();
    Ok(files)
}
