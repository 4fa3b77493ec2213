//! Checks that the Aeonix source which users read is formatted. The file tests are untidy on purpose.

use std::fs;

use anyhow::{Result, ensure};

use crate::host;

const FOLDERS: [&str; 2] = ["aeonix-bpf/std", "examples"];

pub fn check_format() -> Result<()> {
    let mut untidy = Vec::new();
    for entry in FOLDERS.iter().flat_map(|folder| walkdir::WalkDir::new(host::workspace().join(folder))) {
        let path = entry?.into_path();
        if path.extension().is_some_and(|extension| extension == "ax") {
            let text = fs::read_to_string(&path)?;
            untidy.extend((aeonix_grammar::format(&text) != Ok(text)).then(|| path.display().to_string()));
        }
    }
    ensure!(untidy.is_empty(), "run `aeonix-bpf fmt {}`", untidy.join(" "));
    Ok(())
}
