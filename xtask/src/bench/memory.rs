//! What a trace takes of the kernel's memory: a profile of a real server, and a map of many paths.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::batches::Batches;
use super::comparison::Comparison;
use super::contenders::Contenders;
use super::jobs::{Answer, Job, PATH_KEY, PATH_VALUE};

const PATHS: u64 = 30_000;

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let memory_for = |name, job, answer| {
        let comparison = Comparison::new(name, "MiB").most_rounds(1);
        comparison.side("Aeonix", move || keep_paths(contenders, job, answer)).at_most(16.0)
    };
    let keys = memory_for("30,000 short paths as keys: kernel memory", &PATH_KEY, Answer::Keys);
    let values = memory_for("30,000 short paths as values: kernel memory", &PATH_VALUE, Answer::Figure);
    let time = Comparison::new("profile of redis: until ready", "ms")
        .side("Aeonix", move || Ok(start_profile(contenders)?.0));
    let memory = Comparison::new("profile of redis: memory, with the kernel's", "MB")
        .side("Aeonix", move || Ok(start_profile(contenders)?.1));
    vec![keys, values, time.at_most(1000.0), memory.at_most(64.0)]
}

fn keep_paths(contenders: &Contenders, job: &Job, answer: Answer) -> Result<f64> {
    let mut workload = Batches::start(contenders, ("paths", 1), |traced| contenders.aeonix(job, traced))?;
    workload.run(PATHS)?;
    let bytes = kernel_memory(workload.process())?;
    workload.finish(answer).map(|_| bytes as f64 / f64::from(1 << 20))
}

/// It is killed when this is dropped.
struct Started(Child);

impl Drop for Started {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The milliseconds until its hook is live, and the megabytes that it has taken by then.
fn start_profile(contenders: &Contenders) -> Result<(f64, f64)> {
    let has_line =
        |from: &mut dyn BufRead, text| from.lines().map_while(Result::ok).any(|line| line.contains(text));
    let mut command = Command::new("redis-check-rdb");
    command.arg0("redis-server").args(["--port", "0", "--save", "", "--unixsocket", "socket"]);
    let mut server =
        Started(command.current_dir(contenders.scratch.path("")).stdout(Stdio::piped()).spawn()?);
    let mut log = BufReader::new(server.0.stdout.take().context("the server has no output")?);
    ensure!(has_line(&mut log, "to accept connections"), "redis did not start");

    let mut command = Command::new(contenders.program("aeonix-load"));
    command.args(["--tool", "profile", "-p", &server.0.id().to_string()]);
    let began = Instant::now();
    let mut loader = Started(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?);
    let mut reports = BufReader::new(loader.0.stderr.take().context("the loader has no reports")?);
    ensure!(has_line(&mut reports, "ready"), "the profile did not start");
    let (milliseconds, bytes) = (began.elapsed().as_secs_f64() * 1e3, memory_of(loader.0.id())?);
    drop(server);
    ensure!(loader.0.wait()?.success(), "the profile failed");
    Ok((milliseconds, bytes / 1e6))
}

fn figure(text: &str, label: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
}

/// What the kernel charges for a process's maps and programs.
fn kernel_memory(process: u32) -> Result<u64> {
    let mut objects = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{process}/fdinfo"))? {
        let facts = fs::read_to_string(entry?.path()).unwrap_or_default();
        objects.extend(
            figure(&facts, "memlock:")
                .map(|bytes| (["map_id:", "prog_id:"].map(|id| figure(&facts, id)), bytes)),
        );
    }
    Ok(objects.values().sum())
}

/// That, and the most that has been resident.
fn memory_of(process: u32) -> Result<f64> {
    let resident = figure(&fs::read_to_string(format!("/proc/{process}/status"))?, "VmHWM:")
        .context("no peak is shown")?;
    Ok((resident * 1024 + kernel_memory(process)?) as f64)
}
