//! Fetches the test kernels: Debian's cloud kernel packages, unpacked into a cache and never installed.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::{host, packages};

/// The kernels that every test runs on.
pub const VERSIONS: [&str; 3] = ["6.1", DEFAULT, UNSTABLE];

/// The one to take where any will do, and the one that the file tests are compiled for.
pub const DEFAULT: &str = "6.12";

/// Whichever kernel Debian's release of this name has.
pub const UNSTABLE: &str = "unstable";

/// The variable that names the cache, in place of `target/kernels`.
const CACHE_VARIABLE: &str = "AEONIX_KERNELS";

/// The release that has the oldest of [`VERSIONS`], which later releases lack.
const OLDEST_RELEASE: &str = "bookworm";

/// A kernel to boot.
#[derive(Clone)]
pub struct Kernel {
    /// The version or path that it was asked for by.
    pub name: String,
    pub arch: Arch,
    pub image: PathBuf,
    /// The `kernel` folder of its modules, if it has one.
    pub modules: Option<PathBuf>,
    /// What its command line has beyond that of every VM.
    pub arguments: Vec<String>,
    /// How many CPUs it makes room for, if more than the VM has.
    pub possible_cpus: Option<u32>,
}

impl Kernel {
    /// Takes one of [`VERSIONS`], which is fetched unless it is in the cache, or the path of a kernel image.
    pub fn get(name: &str, arch: Arch) -> Result<Kernel> {
        if !VERSIONS.contains(&name) {
            let versions = VERSIONS.join(", ");
            ensure!(Path::new(name).is_file(), "the kernel `{name}` is neither a file nor one of {versions}");
            let modules = Some(Path::new(name).with_file_name("kernel")).filter(|tree| tree.is_dir());
            return Ok(Kernel {
                name: name.into(),
                arch,
                image: name.into(),
                modules,
                arguments: Vec::new(),
                possible_cpus: None,
            });
        }
        let folder = folder(&arch.qualify(name))?;
        if !folder.exists() {
            fetch(name, arch, &folder).with_context(|| {
                format!(
                    "cannot fetch Linux {name}; unpack Debian's packages of that cloud kernel yourself, \
                     with `dpkg-deb -x PACKAGE {}`",
                    folder.display()
                )
            })?;
        }
        let trees = ["lib/modules", "usr/lib/modules"].map(|parent| find_file(&folder.join(parent), ""));
        let tree = trees.into_iter().flatten().next();
        // Debian's newer packages keep the image and its modules in one folder.
        let image = find_file(&folder.join("boot"), "vmlinuz")
            .or_else(|error| find_file(tree.as_ref().ok_or(error)?, "vmlinuz"))
            .with_context(|| format!("delete {} to fetch it again", folder.display()))?;
        // Full preemption brings out races. The newest kernel runs as its users get it.
        let arguments = (name != UNSTABLE).then(|| "preempt=full".to_owned()).into_iter().collect();
        Ok(Kernel {
            name: name.into(),
            arch,
            image,
            modules: tree.map(|tree| tree.join("kernel")),
            arguments,
            possible_cpus: None,
        })
    }
}

/// The cache's folder of this name, such as one of [`VERSIONS`].
pub fn folder(name: &str) -> Result<PathBuf> {
    let cache = env::var_os(CACHE_VARIABLE).map_or_else(|| host::target().join("kernels"), PathBuf::from);
    Ok(std::path::absolute(cache)?.join(name))
}

/// Makes a folder of the cache, which appears whole or not at all. `unpack` gets a scratch folder, and the one to make.
pub fn fill(folder: &Path, what: &str, unpack: impl FnOnce(&Path, &Path) -> Result<()>) -> Result<()> {
    eprintln!("xtask: fetching {what} into {}", folder.display());
    let scratch = host::scratch_in(folder.parent().context("the cache has no parent folder")?)?;
    let unpacked = scratch.path().join("unpacked");
    unpack(scratch.path(), &unpacked)?;
    host::publish(&unpacked, folder)
}

fn fetch(version: &str, arch: Arch, folder: &Path) -> Result<()> {
    fill(folder, &format!("Linux {version}"), |scratch, unpacked| {
        let from = |archive: Result<Archive>| unpack(version, arch, &archive?, unpacked);
        if !arch.is_host() {
            return from(Archive::foreign(arch, scratch));
        } else if version == UNSTABLE {
            return from(Archive::of_release(UNSTABLE, scratch));
        }
        from(Ok(Archive::own())).or_else(|_| from(packages::update_lists().map(|()| Archive::own()))).or_else(
            |error| {
                eprintln!("xtask: {error:#}; trying Debian's release {OLDEST_RELEASE}");
                from(Archive::of_release(OLDEST_RELEASE, scratch))
            },
        )
    })
}

fn unpack(version: &str, arch: Arch, archive: &Archive, folder: &Path) -> Result<()> {
    // A release's own kernel is behind the first name, and a newer one that it also offers behind the second.
    let names = [String::new(), format!("{version}-")]
        .map(|part| format!("linux-image-{part}cloud-{}", arch.debian()));
    let images = archive.dependencies(&names.each_ref().map(String::as_str))?;
    let image = images
        .iter()
        .find(|package| is_image_of(package, version))
        .with_context(|| format!("this machine's package sources have no Linux {version}"))?;
    // Newer image packages are empty, and depend on these two.
    let mut names = archive.dependencies(&[image])?;
    names.retain(|name| name.starts_with("linux-binary-") || name.starts_with("linux-modules-"));
    names.push(image.clone());
    archive.unpack(&names, folder)
}

fn is_image_of(package: &str, version: &str) -> bool {
    let Some(release) = package.strip_prefix("linux-image-") else { return false };
    version == UNSTABLE && !release.starts_with("6.1.") || release.starts_with(&format!("{version}."))
}

fn find_file(folder: &Path, prefix: &str) -> Result<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut matches = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
    Ok(matches.next().with_context(|| format!("{} has no {prefix} file", folder.display()))?.path())
}

#[cfg(test)]
mod tests {
    use super::is_image_of;

    #[test]
    fn a_version_is_not_taken_for_one_that_it_begins() {
        assert!(is_image_of("linux-image-6.12.48+deb13-cloud-amd64", "6.12"));
        assert!(!is_image_of("linux-image-6.12.48+deb13-cloud-amd64", "6.1"));
    }
}
