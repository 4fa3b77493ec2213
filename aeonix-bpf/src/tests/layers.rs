//! Crate boundaries keep the crates in order. This does the same for the compiler's modules.

use std::fs;
use std::path::{Path, PathBuf};

/// As in docs/architecture.md. Each may use those before it.
const LAYERS: [&str; 15] = [
    "diagnostics",
    "source",
    "kernel",
    "ir",
    "hir",
    "lower",
    "opt",
    "interp",
    "bpf",
    "elf",
    "evaluate",
    "check",
    "testing",
    "inspect",
    "script",
];

/// Tests may use the whole compiler, so they are left out.
fn sources(path: PathBuf) -> Vec<PathBuf> {
    match path.file_stem().and_then(|stem| stem.to_str()) {
        Some("tests" | "benchmark_jobs") => Vec::new(),
        _ if path.is_dir() => {
            fs::read_dir(path).unwrap().flat_map(|entry| sources(entry.unwrap().path())).collect()
        }
        _ => vec![path.with_extension("rs")].into_iter().filter(|path| path.is_file()).collect(),
    }
}

#[test]
fn no_module_uses_a_later_one() {
    let mut upward = Vec::new();
    for (position, layer) in LAYERS.iter().enumerate() {
        let files = sources(Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer));
        assert!(!files.is_empty(), "there is no module `{layer}`");
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
            // A path from the root ends with its statement or its line, and may hold a list in braces.
            let paths = text.split("crate::").skip(1).map(|rest| match rest.strip_prefix('{') {
                Some(list) => list.split(';').next().unwrap_or_default().split(',').collect(),
                None => vec![rest],
            });
            let first_word =
                |path: &str| path.trim_start().chars().take_while(char::is_ascii_lowercase).collect();
            let used = paths
                .flatten()
                .map(first_word)
                .filter(|name: &String| LAYERS[position + 1..].contains(&&**name));
            upward.extend(used.map(|name| format!("{} uses `{name}`", file.display())));
        }
    }
    assert_eq!(upward, [""; 0]);
}
