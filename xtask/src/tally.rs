//! Counts the verdicts in the output of test programs.

use std::io::{self, Write};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, anyhow};

use crate::host;

/// The verdicts of all stages so far.
#[derive(Default)]
pub struct Tally {
    passed: usize,
    failed: usize,
    /// The failures, to repeat at the end.
    remarks: Vec<String>,
}

impl Tally {
    /// Counts a check that passes or fails as a whole.
    pub fn check(&mut self, name: &str, result: Result<()>) {
        match result {
            Ok(()) => self.passed += 1,
            Err(error) => {
                self.failed += 1;
                self.remarks.push(format!("FAILED {name}: {error:#}"));
            }
        }
    }

    /// Shows and counts the test output that `run` writes. `run` says whether the tests' program succeeded.
    pub fn stage(&mut self, name: &str, run: impl FnOnce(&mut dyn Write) -> Result<bool>) {
        println!("\n== {name}");
        let mut transcript = Transcript(Vec::new());
        let result = run(&mut transcript);
        self.count(name, &String::from_utf8_lossy(&transcript.0), result);
    }

    fn count(&mut self, name: &str, output: &str, result: Result<bool>) {
        let verdicts: Vec<_> = output.lines().filter_map(parse_verdict).collect();
        let failures =
            output.lines().filter_map(|line| line.strip_prefix("test ")?.strip_suffix("... FAILED"));
        // A VM that dies gives no verdict, but what failed before that still counts.
        let failed = verdicts.iter().map(|(_, failed)| failed).sum::<usize>().max(failures.clone().count());
        self.passed += verdicts.iter().map(|(passed, _)| passed).sum::<usize>();
        self.failed += failed;
        self.remarks.extend(failures.map(|test| format!("FAILED {name}: {}", test.trim_end())));
        let trouble = match result {
            Err(error) => error,
            Ok(_) if verdicts.is_empty() => anyhow!("the tests ended without a verdict"),
            Ok(false) if failed == 0 => anyhow!("a test program failed outside its tests"),
            Ok(_) => return,
        };
        self.check(name, Err(trouble));
    }

    /// Prints the summary. A run in which nothing was tested has not succeeded.
    pub fn finish(self) -> ExitCode {
        println!();
        for remark in &self.remarks {
            println!("{remark}");
        }
        if self.passed + self.failed == 0 {
            println!("No test matches.");
        }
        println!("{} passed, {} failed", self.passed, self.failed);
        if self.failed == 0 && self.passed > 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

/// Runs a command with its standard output going to `output`, and says whether it succeeded.
pub fn stream(command: &mut Command, output: &mut dyn Write) -> Result<bool> {
    let started = command.stdout(Stdio::piped()).spawn();
    let mut child = started.with_context(|| format!("cannot start `{}`", host::describe(command)))?;
    let copied = child.stdout.take().map(|mut pipe| io::copy(&mut pipe, output));
    let status = child.wait()?;
    copied.transpose()?;
    Ok(status.success())
}

/// Reads `test result: ok. 3 passed; 0 failed; ...`.
fn parse_verdict(line: &str) -> Option<(usize, usize)> {
    let (_, counts) = line.strip_prefix("test result: ")?.split_once(". ")?;
    let (passed, rest) = counts.split_once(" passed; ")?;
    let (failed, _) = rest.split_once(" failed; ")?;
    Some((passed.parse().ok()?, failed.parse().ok()?))
}

/// Passes output on to ours, and keeps a copy.
struct Transcript(Vec<u8>);

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.extend_from_slice(bytes);
        io::stdout().write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSING: &str = "test a ... ok\ntest result: ok. 3 passed; 0 failed; 0 ignored\n";

    fn counts(output: &str, result: Result<bool>) -> (usize, usize) {
        let mut tally = Tally::default();
        tally.count("stage", output, result);
        (tally.passed, tally.failed)
    }

    #[test]
    fn a_failure_before_a_second_boot_counts() {
        assert_eq!(counts(&format!("test a ... FAILED\n{PASSING}"), Ok(true)), (3, 1));
    }

    #[test]
    fn verdicts_add_up() {
        let failing = "test b   ... FAILED\ntest result: FAILED. 1 passed; 2 failed; 0 ignored\n";
        assert_eq!(counts(&format!("{PASSING}{failing}"), Ok(false)), (4, 2));
        assert_eq!(counts(PASSING, Ok(true)), (3, 0));
    }

    #[test]
    fn a_missing_verdict_is_a_failure() {
        assert_eq!(counts("test a ... ok\n", Ok(true)), (0, 1));
    }

    #[test]
    fn a_crash_after_a_verdict_is_a_failure() {
        assert_eq!(counts(PASSING, Ok(false)), (3, 1));
        assert_eq!(counts(PASSING, Err(anyhow!("the VM hung"))), (3, 1));
    }
}
