//! The commands that are compared.

use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::bpftrace::Bpftrace;
use super::jobs::Job;
use super::running::Scratch;

pub struct Contenders {
    commands: PathBuf,
    baseline: PathBuf,
    pub bpftrace: Option<Bpftrace>,
    pub scratch: Scratch,
}

impl Contenders {
    pub fn new(commands: &Path, baseline: &Path, bpftrace: Option<Bpftrace>) -> Result<Contenders> {
        for name in ["aeonix-bpf", "aeonix-load"] {
            ensure!(commands.join(name).is_file(), "{} has no {name}", commands.display());
        }
        Ok(Contenders {
            commands: path::absolute(commands)?,
            baseline: baseline.into(),
            bpftrace,
            scratch: Scratch::inside(baseline)?,
        })
    }

    pub fn program(&self, name: &str) -> PathBuf {
        self.commands.join(name)
    }

    /// The words of a command that makes this many system calls, and says what one cost.
    pub fn workload(&self, calls: u64) -> Vec<String> {
        vec![self.baseline.join("workload").to_string_lossy().into(), calls.to_string()]
    }

    pub fn batches(&self) -> PathBuf {
        self.baseline.join("batches")
    }

    pub fn aeonix(&self, job: &Job, traced: &[String]) -> Command {
        self.aeonix_with(&job.hook.replace("WORKLOAD", &traced[0]), job.source, traced)
    }

    pub fn aeonix_with(&self, hook: &str, source: &str, traced: &[String]) -> Command {
        let mut command = Command::new(self.program("aeonix-load"));
        command.args(["-a", hook, "-e", source, "-c", &shell_words::join(traced)]);
        command
    }

    /// Aeonix, on the very script that bpftrace gets.
    pub fn script(&self, bpftrace: &Bpftrace, job: &Job, traced: &[String]) -> Command {
        let path = self.scratch.path("script.bt");
        // If it cannot be written, the command says that it is not there.
        _ = std::fs::write(&path, bpftrace.script(job, traced));
        let mut command = Command::new(self.program("aeonix-load"));
        command.arg(path).args(["-q", "-c", &shell_words::join(traced)]);
        command
    }

    pub fn baseline(&self, job: &str, traced: &[String]) -> Command {
        let mut command = Command::new(self.baseline.join("driver"));
        command.arg(job).args(traced);
        command
    }

    pub fn compile(&self, source: &Path) -> Command {
        let mut command = Command::new(self.program("aeonix-bpf"));
        command.arg("compile").arg(source).arg("-o").arg(self.scratch.path("object.o"));
        command
    }
}
