//! What it takes to build for another architecture, and that one's programs as Debian builds them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::{host, kernels, packages};

/// Debian's newest compiler, and its standard library, which it has for each architecture.
const DEBIAN_RUSTC: [&str; 2] = ["rustc-web", "libstd-rust-web-dev"];

/// Lets cargo, or anything that starts `$RUSTC`, build for an architecture.
pub fn configure(command: &mut Command, arch: Arch) -> Result<&mut Command> {
    if arch.is_host() {
        return Ok(command);
    }
    packages::install(packages::for_building(arch))?;
    let variable = format!("CARGO_TARGET_{}_LINKER", arch.rust_target().to_uppercase().replace('-', "_"));
    Ok(command.env(variable, arch.tool("gcc").get_program()).env("RUSTC", rustc(arch)?))
}

/// The machine's own, if it has or can get the target. Otherwise Debian's is unpacked into the cache.
fn rustc(arch: Arch) -> Result<PathBuf> {
    let (target, folder) = (arch.rust_target(), kernels::folder(&arch.qualify("rustc"))?);
    if !folder.exists() {
        let library =
            host::read(Command::new("rustc").args(["--print", "target-libdir", "--target", &target]))?;
        let add = || host::read(Command::new("timeout").args(["120", "rustup", "target", "add", &target]));
        if Path::new(library.trim()).exists() || add().is_ok() {
            return Ok("rustc".into());
        }
        fetch_rustc(arch, &folder).with_context(|| format!("cannot get a Rust compiler for {target}"))?;
    }
    Ok(folder.join("rustc"))
}

fn fetch_rustc(arch: Arch, folder: &Path) -> Result<()> {
    let [compiler, library] = DEBIAN_RUSTC;
    kernels::fill(folder, "Debian's Rust compiler", |scratch, unpacked| {
        packages::update_lists()?;
        let (own, foreign) = (Archive::own(), Archive::foreign(arch, scratch)?);
        foreign.unpack(&[foreign.dependencies(&[library])?, vec![library.into()]].concat(), unpacked)?;
        own.unpack(&own.closure(&[compiler])?, unpacked)?;
        let script = format!(
            "#!/bin/sh\nusr=$(dirname \"$0\")/usr\n\
             LD_LIBRARY_PATH=$usr/lib/{}:$usr/lib exec \"$usr/bin/rustc\" --sysroot \"$usr\" \"$@\"\n",
            Arch::HOST.triplet()
        );
        fs::write(unpacked.join("rustc"), script)?;
        Ok(fs::set_permissions(unpacked.join("rustc"), fs::Permissions::from_mode(0o755))?)
    })
}

/// A root folder with these packages and all that they need. For this machine's architecture, they must be installed.
pub fn root(arch: Arch, name: &str, packages: &[&str]) -> Result<PathBuf> {
    if arch.is_host() {
        return Ok("/".into());
    }
    let folder = kernels::folder(&arch.qualify(name))?;
    if !folder.exists() {
        kernels::fill(&folder, &format!("Debian's programs for {}", arch.debian()), |scratch, unpacked| {
            let archive = Archive::foreign(arch, scratch)?;
            archive.unpack(&archive.closure(packages)?, unpacked)
        })?;
    }
    Ok(folder)
}

/// Where a root folder has a program.
pub fn find_program(root: &Path, name: &str) -> Result<PathBuf> {
    let mut places =
        ["usr/bin", "usr/sbin", "bin", "sbin"].into_iter().map(|folder| root.join(folder).join(name));
    let found =
        if root == Path::new("/") { host::find_program(name) } else { places.find(|path| path.is_file()) };
    found.with_context(|| format!("{name} is not installed"))
}

/// The file names of the libraries that a program names, and the path of its dynamic linker.
pub fn needs(program: &Path) -> Result<Vec<String>> {
    let listing = host::read(Command::new("readelf").env("LC_ALL", "C").args(["-dlW"]).arg(program))?;
    let name = |line: &str| {
        let (_, rest) = line.split_once("Shared library: [").or(line.split_once("program interpreter: "))?;
        Some(rest.trim_end_matches(']').to_owned())
    };
    Ok(listing.lines().filter_map(name).collect())
}
