//! Fetches Debian's Prometheus for the tests. It is unpacked and never installed, since that would start a service.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::archive::Archive;
use crate::{host, packages};

/// Each has a package of its name, but before Debian 13 the first package holds both.
pub const PROGRAMS: [&str; 2] = ["prometheus", "promtool"];

/// The folder with the programs, which are fetched unless they are there.
pub fn get() -> Result<PathBuf> {
    let folder = host::target().join("prometheus");
    if !folder.exists() {
        eprintln!("xtask: fetching Prometheus into {}", folder.display());
        fetch(&folder).with_context(|| {
            format!("cannot fetch Prometheus; put `prometheus` and `promtool` into {}", folder.display())
        })?;
    }
    Ok(folder)
}

fn fetch(folder: &Path) -> Result<()> {
    let unpacked = host::scratch_in(&host::target())?;
    let programs = unpacked.path().join("usr/bin");
    for name in PROGRAMS.into_iter().filter(|name| !programs.join(name).exists()) {
        let unpack = || Archive::own().unpack(&[name], unpacked.path());
        unpack().or_else(|_| packages::update_lists().and_then(|()| unpack()))?;
    }
    host::publish(&programs, folder)
}
