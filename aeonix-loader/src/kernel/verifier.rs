//! Traces a refusal by the verifier back to the source.

use std::io;

use aeonix_format::{Location, SourceFile};
use aeonix_runtime::SourceLine;

use crate::Error;

/// The most characters of a source line that a message shows.
const MOST_SHOWN: usize = 160;

/// Whether a failure to load is about the code, as opposed to permissions or resources.
pub fn is_refusal(error: &io::Error) -> bool {
    !matches!(
        error.raw_os_error(),
        Some(libc::EPERM | libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN)
    )
}

/// `entry` is blamed when the log names no line.
pub fn explain(error: &io::Error, log: String, entry: Location, files: &[SourceFile]) -> Error {
    let location =
        log.lines().rev().find_map(|line| locate(line.strip_prefix("; ")?, files)).unwrap_or(entry);
    let text = files[location.file as usize].text.lines().nth(location.line.saturating_sub(1) as usize);
    let text = text.unwrap_or("").trim().chars().filter(|character| !character.is_control());

    // The statistics at the end always start with the time. What follows that differs between kernels.
    let steps = log.lines().take_while(|line| !line.starts_with("verification time "));
    let reason = steps.filter(|line| !line.is_empty()).last();
    if let Some(error) = reason.and_then(blame_kernel) {
        return error;
    }
    Error::Refused {
        at: SourceLine::new(location, files).to_string(),
        text: text.take(MOST_SHOWN).collect(),
        reason: reason.map_or_else(|| error.to_string(), str::to_owned),
        log,
    }
}

/// The refusals that no compiler could avoid.
fn blame_kernel(reason: &str) -> Option<Error> {
    if let Some(number) = reason.strip_prefix("invalid func unknown#") {
        return Some(Error::OldKernel { feature: format!("the eBPF helper number {number}") });
    }
    // Every kind of tracing program has these helpers, unless lockdown withholds them.
    let helper = reason
        .strip_prefix("unknown func ")
        .or(reason.strip_prefix("program of this type cannot use helper "))?;
    helper.starts_with("bpf_probe_read").then_some(Error::LockedDown)
}

/// Finds the source line that the verifier quotes: as `text @ file:line` from Linux 6.9, and before as `text`.
fn locate(quote: &str, files: &[SourceFile]) -> Option<Location> {
    let at = |file: usize, line: u32| Location { file: file as u32, line, column: 1 };
    let named = || {
        let (name, line) = quote.rsplit_once(" @ ")?.1.rsplit_once(':')?;
        Some(at(files.iter().position(|file| file.name.ends_with(name))?, line.parse().ok()?))
    };
    let quoted = || {
        files.iter().enumerate().find_map(|(position, file)| {
            let line = file.text.lines().position(|line| !quote.is_empty() && line.trim() == quote.trim())?;
            Some(at(position, line as u32 + 1))
        })
    };
    named().or_else(quoted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(log: &str) -> String {
        let text = "unit main() {\n    emitln 1\n    emitln 2\n}\n".to_owned();
        let files = [SourceFile { name: "tools/probe.ax".into(), text, ..Default::default() }];
        let entry = Location { file: 0, line: 1, column: 1 };
        explain(&io::Error::other("no log"), log.into(), entry, &files).to_string()
    }

    #[test]
    fn a_helper_that_the_kernel_lacks_is_no_bug() {
        assert_eq!(message("invalid func unknown#181\n"), "this kernel lacks the eBPF helper number 181");
        assert!(message("unknown func bpf_get_func_ret#184\n").starts_with("the kernel refused the code"));
    }

    #[test]
    fn the_last_quoted_line_is_blamed() {
        let expected = "the kernel refused the code for tools/probe.ax:3: R2 !read_ok\n    emitln 2";
        let end =
            "1: (bf) r1 = r2\nR2 !read_ok\nverification time 9 usec\nstack depth 0\nprocessed 2 insns\n";
        assert_eq!(message(&format!("; emitln 1\n; emitln 2\n{end}")), expected);
        assert_eq!(message(&format!("; emitln 1 @ probe.ax:2\n; emitln 2 @ probe.ax:3\n{end}")), expected);
        let newer_end = end.replace("depth 0", "depth max 0\nsubprog 0 (ax_main) main insns_self 2 stack 0");
        assert_eq!(message(&format!("; emitln 2 @ probe.ax:3\n{newer_end}")), expected);
        assert_eq!(
            message(""),
            "the kernel refused the code for tools/probe.ax:1: no log\n    unit main() {"
        );
    }
}
