//! The programs that tests profile as their distribution builds them, and those that check the results.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host;
use crate::vm::{self, Image};

pub const PYTHON: &str = "/usr/bin/python3";

/// Debian keeps these parts of Node.js outside the program.
const NODE_MODULES: [&str; 4] = ["acorn", "acorn-walk", "cjs-module-lexer", "undici"];

pub fn add_to(image: &mut Image) -> Result<()> {
    let on_path = |name| Path::new(vm::PROGRAMS).join(name);
    for name in ["gdb", "node", "openssl", "redis-benchmark", "redis-check-rdb"] {
        image.add(
            &on_path(name),
            &host::find_program(name).with_context(|| format!("{name} is not installed"))?,
        )?;
    }
    image.add(
        &on_path("pprof"),
        host::read(Command::new("go").args(["tool", "-n", "pprof"]))?.trim().as_ref(),
    )?;
    // Python finds its library by `os`, and does not start without its encodings.
    let script = "import encodings, os; print(encodings.__path__[0], os.__file__)";
    let library = host::read(Command::new(PYTHON).args(["-c", script]))?;
    let modules = NODE_MODULES.map(|name| Path::new("/usr/share/nodejs").join(name));
    let paths = library.split_whitespace().chain([PYTHON]).map(Path::new);
    paths
        .chain(modules.iter().map(|path| path.as_path()).filter(|path| path.exists()))
        .try_for_each(|path| image.add(path, path))
}
