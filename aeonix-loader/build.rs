//! Builds the examples into the loader as its tools. `tools` is a link to them, which `cargo package` follows.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=tools");
    let directory = |variable| PathBuf::from(env::var_os(variable).expect("cargo sets it"));
    let tools = directory("CARGO_MANIFEST_DIR").join("tools");
    let mut modules = String::new();
    for package in paths_in(&tools.join("packages"))? {
        modules += &entries(&package, &format!("{}.", package.file_name().unwrap_or_default().display()))?;
    }
    fs::write(directory("OUT_DIR").join("modules.rs"), format!("&[{modules}]"))?;
    fs::write(directory("OUT_DIR").join("tools.rs"), format!("&[{}]", entries(&tools, "")?))
}

/// The name and the text of each source file in a folder.
fn entries(folder: &Path, prefix: &str) -> io::Result<String> {
    let entry = |path: PathBuf| {
        let name = format!("{prefix}{}", path.file_stem()?.display());
        (path.extension()? == "ax").then(|| format!("({name:?}, include_str!({path:?})),"))
    };
    Ok(paths_in(folder)?.into_iter().filter_map(entry).collect())
}

fn paths_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths: Vec<_> =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    paths.sort_by_key(|path| path.with_extension(""));
    Ok(paths)
}
