//! Packs the files of a release.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{VERSION, contents};
use crate::arch::Arch;
use crate::cargo::Programs;
use crate::{cross, host};

pub struct Archives {
    pub tarball: PathBuf,
    pub deb: PathBuf,
}

impl Archives {
    /// `own` are the same programs for this machine, which describe their flags.
    pub fn build(programs: &Programs, own: &Programs, folder: &Path) -> Result<Archives> {
        let scratch = host::scratch_in(folder)?;
        let root = scratch.path().join("root");
        contents::write(programs, own, &root.join("usr"))?;
        // Whatever the builder's umask, everyone may read the result and only root may change it.
        host::run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&root))?;
        Ok(Archives {
            tarball: tarball(programs.arch, &root, folder)?,
            deb: deb(programs.arch, &root, folder)?,
        })
    }
}

fn tarball(arch: Arch, root: &Path, folder: &Path) -> Result<PathBuf> {
    let name = format!("aeonix-{VERSION}-{}-linux", arch.name());
    let path = folder.join(format!("{name}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sort=name", "--owner=0", "--group=0", "--numeric-owner"]);
    tar.arg(format!("--transform=s,^usr,{name},")).arg("--file").arg(&path);
    host::run(tar.arg("--directory").arg(root).arg("usr"))?;
    Ok(path)
}

fn deb(arch: Arch, root: &Path, folder: &Path) -> Result<PathBuf> {
    // Debian's zsh has a folder of its own for packages, and its man pages are compressed.
    let share = root.join("usr/share");
    fs::rename(share.join("zsh/site-functions"), share.join("zsh/vendor-completions"))?;
    host::run(Command::new("gzip").arg("-9nr").arg(share.join("man")))?;

    let size = host::read(Command::new("du").arg("-sk").arg(root))?;
    let control = format!(
        "Package: aeonix\nVersion: {VERSION}\nArchitecture: {}\nSection: utils\nPriority: optional\n\
         Maintainer: The Aeonix maintainers\nInstalled-Size: {}\nDepends: {}\n\
         Description: small language for tracing Linux\n \
         aeonix-bpf compiles Aeonix programs to eBPF, and aeonix-load runs them.\n",
        arch.debian(),
        size.split_whitespace().next().context("du gave no size")?,
        dependencies(&root.join("usr"))?,
    );
    fs::create_dir(root.join("DEBIAN"))?;
    fs::write(root.join("DEBIAN/control"), control)?;
    host::run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root.join("DEBIAN")))?;

    let path = folder.join(format!("aeonix_{VERSION}_{}.deb", arch.debian()));
    host::read(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(root)
            .arg(&path),
    )?;
    Ok(path)
}

/// The packages with the libraries that the binaries use, and the C library's least version. Debian's own tool for this
/// knows only the architectures that are installed.
fn dependencies(prefix: &Path) -> Result<String> {
    let mut files = contents::COMMANDS.map(|name| prefix.join("bin").join(name)).to_vec();
    files.push(prefix.join(contents::LIBRARY));
    let symbols = host::read(Command::new("readelf").arg("--version-info").args(&files))?;
    let minors =
        symbols.split_whitespace().filter_map(|word| word.strip_prefix("GLIBC_2.")?.parse::<u32>().ok());
    let mut packages =
        BTreeSet::from([format!("libc6 (>= 2.{})", minors.max().context("nothing uses the C library")?)]);
    for library in files.iter().map(|file| cross::needs(file)).collect::<Result<Vec<_>>>()?.concat() {
        match library.as_str() {
            "libgcc_s.so.1" => drop(packages.insert("libgcc-s1".into())),
            name => ensure!(
                name.contains("ld-linux") || ["libc.so.6", "libm.so.6"].contains(&name),
                "{name} has no known package"
            ),
        }
    }
    Ok(Vec::from_iter(packages).join(", "))
}
