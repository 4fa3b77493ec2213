//! The files of a release, laid out as under `/usr`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::usage;
use crate::cargo::{self, Programs};
use crate::host;

pub const COMMANDS: [&str; 2] = ["aeonix-bpf", "aeonix-load"];
pub const LIBRARY: &str = "lib/libaeonix.so";

/// Files and folders of the checkout, and the folder that each goes into.
const COPIES: [(&str, &str); 8] = [
    ("CHANGELOG.md", "share/doc/aeonix"),
    ("aeonix-loader/c/include/aeonix.h", "include"),
    ("aeonix-loader/systemd/aeonix@.service", "lib/systemd/system"),
    ("LICENSE-APACHE", "share/doc/aeonix"),
    ("LICENSE-MIT", "share/doc/aeonix"),
    ("README.md", "share/doc/aeonix"),
    ("docs", "share/doc/aeonix"),
    ("examples", "share/doc/aeonix"),
];

pub fn write(programs: &Programs, own: &Programs, prefix: &Path) -> Result<()> {
    for (source, folder) in COPIES {
        fs::create_dir_all(prefix.join(folder))?;
        host::run(
            Command::new("cp").arg("-RL").arg(host::workspace().join(source)).arg(prefix.join(folder)),
        )?;
    }
    let strip = |from: &Path, to: &Path| host::run(programs.arch.tool("strip").arg("-o").arg(to).arg(from));
    fs::create_dir_all(prefix.join("bin"))?;
    for name in COMMANDS {
        strip(programs.path(name)?, &prefix.join("bin").join(name))?;
        usage::write(own.path(name)?, &prefix.join("share"))?;
    }
    strip(&programs.path("aeonix-load")?.with_file_name("libaeonix.so"), &prefix.join(LIBRARY))?;
    Ok(fs::write(prefix.join("share/doc/aeonix/copyright"), notice()?)?)
}

/// Names the crates inside the binaries with their licences, some of which ask to say where the source is.
fn notice() -> Result<String> {
    let mut tree = cargo::command(&["tree", "--package", "aeonix-loader", "--edges", "normal,no-proc-macro"]);
    let listing = host::read(tree.args(["--prefix", "none", "--format", "{p}: {l}"]))?;
    let crates: BTreeSet<_> = listing
        .lines()
        .filter(|line| !line.starts_with("aeonix-"))
        .map(|line| line.trim_end_matches(" (*)"))
        .collect();
    Ok(format!(
        "Aeonix is under LICENSE-MIT or LICENSE-APACHE, at your option.\n\n\
         Its binaries hold these Rust crates, unchanged. `cargo info NAME@VERSION` fetches the source of each,\n\
         with its licence text.\n\n{}\n",
        Vec::from_iter(crates).join("\n")
    ))
}
