//! The programs that tests profile as their distribution builds them, and those that check the results.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::vm::{self, Image};
use crate::{cross, host, packages, prometheus};

pub const PYTHON: &str = "/usr/bin/python3";

/// Debian keeps these parts of Node.js outside the program.
const NODE_MODULES: [&str; 4] = ["acorn", "acorn-walk", "cjs-module-lexer", "undici"];

pub fn add_to(image: &mut Image, arch: Arch) -> Result<()> {
    let names = [packages::names(packages::FOR_KERNEL_TESTS), vec![prometheus::PROGRAMS[0]]].concat();
    let root = cross::root(arch, "stock", &names)?;
    image.take_libraries_from(&root);
    let on_path = |name| Path::new(vm::PROGRAMS).join(name);
    for name in ["gdb", "node", "openssl", "redis-benchmark", "redis-check-rdb"] {
        image.add(&on_path(name), &cross::find_program(&root, name)?)?;
    }
    let (pprof, prometheus) = match arch.is_host() {
        true => {
            (host::read(Command::new("go").args(["tool", "-n", "pprof"]))?.trim().into(), prometheus::get()?)
        }
        false => {
            let tool = format!("pkg/tool/linux_{}/pprof", arch.debian());
            (in_library(&root, "go-1", &tool)?.join(tool), root.join("usr/bin"))
        }
    };
    image.add(&on_path("pprof"), &pprof)?;
    prometheus::PROGRAMS.iter().try_for_each(|name| image.add(&on_path(name), &prometheus.join(name)))?;
    // Python finds its library by `os`, and does not start without its encodings.
    let python = in_library(&root, "python3.", "os.py")?;
    let modules = NODE_MODULES.map(|name| root.join("usr/share/nodejs").join(name));
    let paths = [python.join("os.py"), python.join("encodings"), root.join(&PYTHON[1..])];
    for path in paths.into_iter().chain(modules.into_iter().filter(|path| path.exists())) {
        image.add(&Path::new("/").join(path.strip_prefix(&root)?), &path)?;
    }
    Ok(())
}

/// The folder in `/usr/lib` whose name starts so, and that has a file.
fn in_library(root: &Path, start: &str, file: &str) -> Result<PathBuf> {
    let folders = fs::read_dir(root.join("usr/lib"))?.flatten();
    let named = folders.filter(|folder| folder.file_name().to_string_lossy().starts_with(start));
    named
        .map(|folder| folder.path())
        .find(|folder| folder.join(file).exists())
        .with_context(|| format!("found no {file}"))
}
