//! Whether the running kernel can take the CPU from a task in the middle of a hook.
//!
//! If so, it skips that hook on that CPU until the task goes on.

use std::fs;

use super::release;
use crate::sys::mount::Detached;

/// Whether it preempts kernel code at all, as it now runs. In doubt it does, which costs only speed.
pub fn is_on() -> bool {
    let build = rustix::system::uname().version().to_string_lossy().into_owned();
    if is_real_time() || !build.contains("PREEMPT_DYNAMIC") {
        return is_real_time() || build.contains("PREEMPT");
    }
    let mode = match Detached::mount("debugfs").and_then(|debugfs| debugfs.read("sched/preempt")) {
        Ok(modes) => modes.split(['(', ')']).nth(1).map(str::to_owned),
        // It is closed to all but root, and under lockdown to root too.
        Err(_) => fs::read_to_string(format!("/boot/config-{}", release::name()))
            .ok()
            .and_then(|config| mode_at_boot(&fs::read_to_string("/proc/cmdline").ok()?, &config)),
    };
    !matches!(mode.as_deref(), Some("none" | "voluntary"))
}

/// Up to Linux 6.18, a raw tracepoint calls its programs with preemption off, except on a real-time kernel.
pub fn reaches_raw_tracepoints() -> bool {
    is_real_time() || release::version().is_none_or(|version| version >= (6, 19))
}

pub fn is_real_time() -> bool {
    fs::exists("/sys/kernel/realtime").unwrap_or(true)
}

/// A kernel whose default is to preempt may have dropped the other modes, and then ignores a request for one.
fn mode_at_boot(command_line: &str, config: &str) -> Option<String> {
    let is_default = |mode: &&str| config.contains(&format!("\nCONFIG_PREEMPT_{}=y", mode.to_uppercase()));
    let default = ["none", "voluntary"].into_iter().find(is_default)?;
    let asked = command_line.split_whitespace().rev().find_map(|word| word.strip_prefix("preempt="));
    Some(asked.unwrap_or(default).to_owned())
}

#[cfg(test)]
mod tests {
    use super::mode_at_boot;

    #[test]
    fn the_command_line_counts_only_where_the_default_does_not_preempt() {
        let (voluntary, lazy) = ("#\nCONFIG_PREEMPT_VOLUNTARY=y\n", "#\nCONFIG_PREEMPT_LAZY=y\n");
        assert_eq!(mode_at_boot("quiet", voluntary).as_deref(), Some("voluntary"));
        assert_eq!(mode_at_boot("preempt=none preempt=full", voluntary).as_deref(), Some("full"));
        assert_eq!(mode_at_boot("preempt=none", lazy), None);
    }
}
