//! Downloads Debian packages to unpack them, from the machine's own release or from another.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::{host, packages};

const KEYRING: &str = "usr/share/keyrings/debian-archive-keyring.gpg";

/// A set of package lists, as the options that make apt use them.
pub struct Archive(Vec<String>);

impl Archive {
    /// The machine's own sources.
    pub fn own() -> Archive {
        Archive(Vec::new())
    }

    /// Fetches a release's lists from the machine's Debian mirror into `folder`. The machine's own stay as they are.
    pub fn of_release(release: &str, folder: &Path) -> Result<Archive> {
        let mirror = mirror().or_else(|_| packages::update_lists().and_then(|()| mirror()))?;
        let mut archive = Archive::apart(folder)?;
        let sources = format!("-oDir::Etc::SourceList={}/sources.list", folder.display());
        archive.0.extend([sources, "-oDir::Etc::SourceParts=-".to_owned()]);
        let update = |keys_root: &Path| {
            let keys = keys_root.join(KEYRING);
            let source =
                format!("deb [signed-by={} target=Packages] {mirror} {release} main\n", keys.display());
            fs::write(folder.join("sources.list"), source)?;
            host::read(archive.command("apt-get").args(["update", "--error-on=any"]))
        };
        // The installed keys may be older than those that sign a later release.
        update("/".as_ref()).or_else(|_| {
            packages::update_lists()?;
            Archive::own().unpack(&["debian-archive-keyring"], &folder.join("keys"))?;
            update(&folder.join("keys"))
        })?;
        Ok(archive)
    }

    /// Fetches another architecture's lists from the machine's own sources into `folder`.
    pub fn foreign(arch: Arch, folder: &Path) -> Result<Archive> {
        let mut archive = Archive::apart(folder)?;
        archive.0.extend(["", "s"].map(|plural| format!("-oAPT::Architecture{plural}={}", arch.debian())));
        // A source without that architecture fails, and the others are fetched all the same.
        if let Err(error) = host::read(archive.command("apt-get").arg("update")) {
            eprintln!("xtask: warning: {error:#}");
        }
        Ok(archive)
    }

    /// With lists of its own, and nothing installed.
    fn apart(folder: &Path) -> Result<Archive> {
        fs::create_dir_all(folder.join("lists/partial"))?;
        let place = folder.display();
        Ok(Archive(vec![
            format!("-oDir::State::Lists={place}/lists"),
            "-oDir::State::Status=/dev/null".to_owned(),
            format!("-oDir::Cache={place}"),
            // A container's configuration turns the cache off, and each command would parse the lists again.
            "-oDir::Cache::pkgcache=pkgcache.bin".to_owned(),
        ]))
    }

    /// The packages that any of these depend on directly. An unknown name is left out, unless all are.
    pub fn dependencies(&self, names: &[&str]) -> Result<Vec<String>> {
        let listing = host::read(self.command("apt-cache").arg("depends").args(names))?;
        let names = listing.lines().filter_map(|line| line.trim_start().strip_prefix("Depends: "));
        Ok(names.map(String::from).collect())
    }

    /// Packages, and all that installing them would bring along.
    pub fn closure(&self, names: &[&str]) -> Result<Vec<String>> {
        let query = ["install", "--simulate", "--no-install-recommends"];
        let plan = host::read(self.command("apt-get").args(query).args(names))?;
        let names = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
        Ok(names.map(String::from).collect())
    }

    /// Unpacks the packages into one folder. None of their scripts runs.
    pub fn unpack(&self, names: &[impl AsRef<str>], folder: &Path) -> Result<()> {
        let downloads = host::scratch_in(folder.parent().context("the folder has no parent")?)?;
        let names = names.iter().map(AsRef::as_ref);
        host::read(self.command("apt-get").arg("download").args(names).current_dir(&downloads))?;
        for package in fs::read_dir(&downloads)? {
            host::run(Command::new("dpkg-deb").arg("-x").arg(package?.path()).arg(folder))?;
        }
        Ok(())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(&self.0).env("LC_ALL", "C");
        command
    }
}

fn mirror() -> Result<String> {
    let query = ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"];
    let mirrors = host::read(Command::new("apt-get").args(query))?;
    Ok(mirrors.lines().next().context("this machine's package sources have no Debian mirror")?.to_owned())
}
