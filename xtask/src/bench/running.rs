//! The ways to run a contender and measure it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Lines, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::comparison::Sample;
use super::jobs::Answer;
use crate::host;

/// A folder for the output of one run at a time.
pub struct Scratch(TempDir);

/// A command that has ended as it should.
pub struct Finished {
    output: File,
    errors: String,
    pub milliseconds: f64,
}

/// What it took a command to give an error.
pub struct Refused {
    pub milliseconds: f64,
    pub megabytes: f64,
}

impl Scratch {
    pub fn inside(parent: &Path) -> Result<Scratch> {
        host::scratch_in(parent).map(Scratch)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a command with its output in a new file, which goes with the result, before the disk has to take it.
    pub fn run(&self, command: &mut Command) -> Result<Finished> {
        self.run_to_status(command, 0)
    }

    fn run_to_status(&self, command: &mut Command, status: i32) -> Result<Finished> {
        let path = self.path("output");
        command.stdout(File::create(&path)?);
        let output = File::open(&path)?;
        fs::remove_file(path)?;
        let started = Instant::now();
        let ended =
            command.output().with_context(|| format!("cannot start `{}`", host::describe(command)))?;
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        let errors = String::from_utf8_lossy(&ended.stderr).into_owned();
        ensure!(
            ended.status.code() == Some(status),
            "`{}` ended with {}: {errors:.2000}",
            host::describe(command),
            ended.status
        );
        Ok(Finished { output, errors, milliseconds })
    }

    /// Also gives the most megabytes that were resident. A child of this process would start from its own figure.
    pub fn run_for_memory(&self, command: &Command) -> Result<(Finished, f64)> {
        self.watch_memory(command, 0)
    }

    /// The command must fail, with these words in its error.
    pub fn run_for_refusal(&self, command: &Command, reason: &str) -> Result<Refused> {
        let (Finished { errors, milliseconds, .. }, megabytes) = self.watch_memory(command, 1)?;
        ensure!(errors.contains(reason), "its error lacks \"{reason}\": {errors:.2000}");
        Ok(Refused { milliseconds, megabytes })
    }

    fn watch_memory(&self, command: &Command, status: i32) -> Result<(Finished, f64)> {
        let mut timed = Command::new("time");
        timed.args(["--quiet", "--format=%M", "--output"]).arg(self.path("peak"));
        let finished =
            self.run_to_status(timed.arg(command.get_program()).args(command.get_args()), status)?;
        Ok((finished, fs::read_to_string(self.path("peak"))?.trim().parse::<f64>()? * 1024.0 / 1e6))
    }
}

impl Finished {
    pub fn output(self) -> impl BufRead {
        BufReader::with_capacity(1 << 20, self.output)
    }

    /// Nanoseconds for one call in the workload's fastest batch.
    pub fn cost(&self) -> Result<f64> {
        let figure = self.errors.lines().find_map(|line| line.strip_prefix("ns/call ")?.parse().ok());
        figure.with_context(|| format!("the workload gave no figure: {:.2000}", self.errors))
    }

    /// A sample with this value, if the output shows the workload's calls.
    pub fn checked(self, value: f64, answer: Answer, calls: u64) -> Result<Sample> {
        let lost = answer.check(answer.calls_in(self.output())?, calls)?;
        Ok(Sample {
            value,
            remark: matches!(answer, Answer::Lines(_)).then(|| "none lost".into()),
            shortfall: (lost > 0).then(|| format!("{}% lost", (100 * lost).div_ceil(calls))),
        })
    }
}

/// A tracer whose hooks are live. It traces a `cat`, which shares its input and output.
pub struct Live {
    tracer: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Live {
    /// `tracer` is given the command to trace.
    pub fn start(tracer: impl FnOnce(&[String]) -> Command) -> Result<Live> {
        let mut command = tracer(&["/bin/cat".into()]);
        let mut tracer =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let output = BufReader::new(tracer.stdout.take().context("the tracer has no output")?).lines();
        let mut live = Live { tracer, output };
        if live.say("live").and_then(|()| live.wait_for("live")).is_err() {
            live.finish()?;
            bail!("`{}` started nothing", host::describe(&command));
        }
        Ok(live)
    }

    pub fn process(&self) -> u32 {
        self.tracer.id()
    }

    /// Has `cat` read a line and write it.
    pub fn say(&mut self, line: &str) -> Result<()> {
        let input = self.tracer.stdin.as_mut().context("the tracer has no input")?;
        Ok(input.write_all(format!("{line}\n").as_bytes())?)
    }

    pub fn wait_for(&mut self, end: &str) -> Result<()> {
        let found = self.output.by_ref().map_while(Result::ok).any(|line| line.ends_with(end));
        found.then_some(()).with_context(|| format!("the tracer never printed \"{end}\""))
    }

    /// Ends `cat`, and gives the rest of the output. Dropping it ends `cat` too, and so the tracer.
    pub fn finish(mut self) -> Result<String> {
        drop(self.tracer.stdin.take());
        let rest = self.output.collect::<Result<Vec<_>, _>>()?.join("\n");
        let ended = self.tracer.wait_with_output()?;
        ensure!(
            ended.status.success(),
            "the tracer failed: {:.2000}",
            String::from_utf8_lossy(&ended.stderr)
        );
        Ok(rest)
    }
}
