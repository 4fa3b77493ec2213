//! What the console of a VM that died says about why.

use std::fs;
use std::path::Path;

use anyhow::{Error, anyhow};

/// How much of it to show.
const SHOWN_LINES: usize = 60;

pub struct Console(String);

impl Console {
    pub fn read(path: &Path) -> Console {
        Console(String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned())
    }

    /// Adds its last lines to an error.
    pub fn explain(&self, error: Error) -> Error {
        let lines: Vec<_> = self.0.lines().collect();
        match &lines[lines.len().saturating_sub(SHOWN_LINES)..] {
            [] => error,
            end => anyhow!("{error:#}; its console ends:\n{}", end.join("\n")),
        }
    }

    /// Whether the blocked tasks are those of the kernel's own deadlock that `docs/limits.md` describes.
    pub fn shows_the_purge_deadlock(&self) -> bool {
        // A frame with a question mark is a leftover on the stack.
        let has_frame = |name| self.0.lines().any(|line| line.contains(name) && !line.contains(" ? "));
        self.0.contains("blocked for more than")
            && ["__purge_vmap_area_lazy+", "bpf_prog_pack_free+"].into_iter().all(has_frame)
    }
}

#[cfg(test)]
mod tests {
    use super::Console;

    const BLOCKED: &str = "[  242.9] INFO: task kworker/1:1:47 blocked for more than 120 seconds.\n";
    const PURGE: &str = "[  242.9]  __purge_vmap_area_lazy+0x2e6/0x320\n";
    const FREE: &str = "[  242.9]  bpf_prog_pack_free+0x25/0x1f0\n";
    const OLD_PURGE: &str = "[  242.9]  ? __purge_vmap_area_lazy+0x2e6/0x320\n";

    #[test]
    fn no_other_death_is_taken_for_the_purge_deadlock() {
        let shows = |lines: &[&str]| Console(lines.concat()).shows_the_purge_deadlock();
        assert!(shows(&[BLOCKED, FREE, PURGE]));
        assert!(!shows(&[BLOCKED, FREE]));
        assert!(!shows(&[BLOCKED, PURGE]));
        assert!(!shows(&[BLOCKED, FREE, OLD_PURGE]));
        assert!(!shows(&[FREE, PURGE]));
    }
}
