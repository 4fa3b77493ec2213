//! Builds the standard library into the compiler, already parsed. Parsing the modules that a short program links
//! would take a fifth of its compile time.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=std");
    let directory = |variable| PathBuf::from(env::var_os(variable).expect("cargo sets it"));
    let (library, out) = (directory("CARGO_MANIFEST_DIR").join("std"), directory("OUT_DIR"));
    let mut paths =
        fs::read_dir(library)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "ax"));
    paths.sort();

    let mut modules = String::new();
    for path in paths {
        let parsed = aeonix_grammar::parse(&fs::read_to_string(&path)?);
        if let Some(error) = parsed.errors.first() {
            return Err(format!("{}, at byte {}: {}", path.display(), error.span.start, error.message).into());
        }
        let name = path.file_stem().unwrap_or_default();
        let tree = out.join(name).with_extension("tree");
        fs::write(&tree, postcard::to_allocvec(&parsed.file).map_err(|error| error.to_string())?)?;
        write!(
            modules,
            "Standard {{ name: {name:?}, text: include_str!({path:?}), tree: include_bytes!({tree:?}) }},"
        )?;
    }
    Ok(fs::write(out.join("standard_modules.rs"), format!("&[{modules}]"))?)
}
