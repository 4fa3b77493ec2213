//! What the console of a VM that died says about why.

use std::fs;
use std::path::Path;

use anyhow::{Error, anyhow};

/// How much of it to show.
const SHOWN_LINES: usize = 60;

/// Adds its last lines to an error.
pub fn explain(error: Error, console: &Path) -> Error {
    let text = String::from_utf8_lossy(&fs::read(console).unwrap_or_default()).into_owned();
    let lines: Vec<_> = text.lines().collect();
    match &lines[lines.len().saturating_sub(SHOWN_LINES)..] {
        [] => error,
        end => anyhow!("{error:#}; its console ends:\n{}", end.join("\n")),
    }
}
