//! What user stacks cost: one walk, and the start of a profile of a real server.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::comparison::Comparison;
use super::contenders::Contenders;
use super::events::CALLS;
use super::jobs::{COUNT, Job};

const STACKS: Job = Job {
    name: "count by user stack",
    source: "count(syscall.number); count(task.ustack)",
    bpftrace: "ENTER /pid == cpid/ { @[NUMBER] = count(); @stacks[ustack] = count(); }",
    ..COUNT
};

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let (workload, measure) = (
        move || contenders.workload(CALLS),
        move |command: &mut Command| {
            let finished = contenders.scratch.run(command)?;
            let cost = finished.cost("best")?;
            finished.checked(cost, COUNT.answer, CALLS)
        },
    );
    // A walk that stopped short would be a loss, and so an error.
    let mut walk = Comparison::new("per call: one user stack", "ns")
        .side("Aeonix", move || measure(contenders.aeonix(&STACKS, &workload()).arg("--strict")))
        .side("Aeonix, without the stack", move || measure(&mut contenders.aeonix(&COUNT, &workload())));
    if let Some(bpftrace) = &contenders.bpftrace {
        let name = format!("{}, which stops where frame pointers do", bpftrace.name);
        walk = walk.side(&name, move || measure(&mut bpftrace.command(&STACKS, &workload())));
    }
    let time = Comparison::new("profile of redis: until ready", "ms")
        .side("Aeonix", move || Ok(start_profile(contenders)?.0));
    let memory = Comparison::new("profile of redis: memory, with the kernel's", "MB")
        .side("Aeonix", move || Ok(start_profile(contenders)?.1));
    vec![walk, time.at_most(1000.0), memory.at_most(64.0)]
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

/// The most that has been resident, and what the kernel charges for the process's maps and programs.
fn memory_of(process: u32) -> Result<f64> {
    let figure = |text: &str, label: &str| {
        text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let mut objects = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{process}/fdinfo"))? {
        let facts = fs::read_to_string(entry?.path()).unwrap_or_default();
        objects.extend(
            figure(&facts, "memlock:")
                .map(|bytes| (["map_id:", "prog_id:"].map(|id| figure(&facts, id)), bytes)),
        );
    }
    let resident = figure(&fs::read_to_string(format!("/proc/{process}/status"))?, "VmHWM:")
        .context("no peak is shown")?;
    Ok((resident * 1024 + objects.values().sum::<u64>()) as f64)
}
