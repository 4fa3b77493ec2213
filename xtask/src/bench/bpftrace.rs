//! The newest bpftrace, from Debian unstable. It is unpacked with all that it needs, and never installed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::jobs::{Answer, COUNT, Job};
use crate::archive::Archive;
use crate::host;

const LIBRARIES: &str = "usr/lib/x86_64-linux-gnu";

pub struct Bpftrace {
    words: Vec<OsString>,
    pub name: String,
    /// They are its fastest hooks, but it refuses them on some kernels.
    has_raw_tracepoints: bool,
}

fn folder() -> PathBuf {
    host::target().join("bpftrace")
}

/// Unless it is there.
pub fn fetch() -> Result<()> {
    if folder().exists() {
        return Ok(());
    }
    eprintln!("xtask: fetching bpftrace into {}", folder().display());
    let scratch = host::scratch_in(&host::target())?;
    let (archive, unpacked) =
        (Archive::of_release("unstable", scratch.path())?, scratch.path().join("unpacked"));
    archive
        .unpack(&archive.closure(&["bpftrace"])?, &unpacked)
        .context("cannot fetch bpftrace; name one with --bpftrace")?;
    host::publish(&unpacked, &folder())
}

impl Bpftrace {
    /// Without a path, it is the one that was fetched, which needs its own dynamic linker.
    pub fn new(path: Option<&Path>) -> Result<Bpftrace> {
        let (libraries, program) = (folder().join(LIBRARIES), folder().join("usr/bin/bpftrace"));
        let words = match path {
            Some(path) => vec![path.into()],
            None => vec![
                libraries.join("ld-linux-x86-64.so.2").into(),
                "--library-path".into(),
                libraries.into(),
                program.into(),
            ],
        };
        let mut all = Bpftrace { words, name: String::new(), has_raw_tracepoints: true };
        all.name = host::read(all.bare().arg("--version"))?.trim().replace(" v", " ");
        all.has_raw_tracepoints = host::read(&mut all.command(&COUNT, &["/bin/true".into()])).is_ok();
        Ok(all)
    }

    fn bare(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]);
        command
    }

    pub fn script(&self, job: &Job, traced: &[String]) -> String {
        let (kind, number, argument) = match self.has_raw_tracepoints {
            true => ("rawtracepoint", "arg1", "args.regs->di"),
            false => ("tracepoint:raw_syscalls", "args.id", "args.args[0]"),
        };
        (job.bpftrace.replace("NUMBER", number).replace("ARGUMENT", argument))
            .replace("ENTER", &format!("{kind}:sys_enter"))
            .replace("EXIT", &format!("{kind}:sys_exit"))
            .replace("WORKLOAD", &traced[0])
    }

    pub fn command(&self, job: &Job, traced: &[String]) -> Command {
        let mut command = self.bare();
        command.args(["-q", "-e", &self.script(job, traced), "-c", &traced.join(" ")]);
        if matches!(job.answer, Answer::Lines(_)) {
            // A larger buffer would lose less, but each event that fits wakes the reader and slows the workload.
            command.args(["-B", "full"]);
        }
        command
    }
}
