//! How soon an answer comes, and what it takes to install.

use std::cell::OnceCell;
use std::fs;
use std::io::BufRead;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::comparison::{Comparison, Sample};
use super::contenders::Contenders;
use super::jobs::{Answer, COUNT, SCRIPTS};
use super::running::Finished;
use crate::{baseline, host};

/// Soon after a tracepoint's last probe has left, the kernel makes the next one wait for a grace period. Without
/// a pause, each contender would pay for the one before it.
const PAUSE: Duration = Duration::from_millis(500);

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let time = move |mut command: Command| {
        thread::sleep(PAUSE);
        let finished = contenders.scratch.run(&mut command)?;
        let milliseconds = finished.milliseconds;
        saw_the_end(finished).map(|()| milliseconds)
    };
    let memory = move |command: Command| {
        let (finished, megabytes) = contenders.scratch.run_for_memory(&command)?;
        saw_the_end(finished).map(|()| megabytes)
    };
    let traced = || ["/bin/true".to_owned()];
    let ours = move || contenders.aeonix(&COUNT, &traced());
    let mut times = Comparison::new("start to finish", "ms").side("Aeonix", move || time(ours()));
    let mut peaks = Comparison::new("start to finish: peak memory", "MB")
        .side("Aeonix", move || memory(ours()))
        .at_most(8.0);
    if let Some(bpftrace) = &contenders.bpftrace {
        let theirs = move || bpftrace.command(&COUNT, &traced());
        times = times.side(&bpftrace.name, move || time(theirs())).at_most(1.0 / 30.0);
        peaks = peaks.side(&bpftrace.name, move || memory(theirs()));
    }
    let sizes = Comparison::new("stripped size of aeonix-load", "MB").most_rounds(1);
    let sizes = sizes.side("Aeonix", move || size(contenders)).at_most(10.0);
    [times, peaks].into_iter().chain(scripts(contenders)).chain([compiling(contenders), sizes]).collect()
}

fn scripts(contenders: &Contenders) -> impl Iterator<Item = Comparison<'_>> {
    let time = move |mut command: Command| {
        thread::sleep(PAUSE);
        let finished = contenders.scratch.run(&mut command)?;
        let milliseconds = finished.milliseconds;
        ensure!(finished.output().fill_buf()?.trim_ascii().len() > 1, "it printed nothing");
        Ok(milliseconds)
    };
    let traced = || ["/bin/true".to_owned()];
    contenders.bpftrace.iter().flat_map(|it| SCRIPTS.map(|job| (it, job))).map(move |(bpftrace, job)| {
        Comparison::new(format!("start to finish: {}", job.name), "ms")
            .side("Aeonix", move || time(contenders.script(bpftrace, &job, &traced())))
            .side(&bpftrace.name, move || time(bpftrace.command(&job, &traced())))
            .at_most(1.0 / 15.0)
    })
}

fn saw_the_end(finished: Finished) -> Result<()> {
    const EXIT_GROUP: &str = "231";
    let seen = Answer::Count(EXIT_GROUP).calls_in(finished.output())?;
    ensure!(seen == 1, "its output shows {seen} calls of exit_group");
    Ok(())
}

fn compiling(contenders: &Contenders) -> Comparison<'_> {
    let chosen = OnceCell::new();
    let ours = move || {
        let (example, among) = match chosen.get() {
            Some(known) => known,
            None => slowest_example(contenders).map(|slowest| chosen.get_or_init(|| slowest))?,
        };
        let milliseconds = contenders.scratch.run(&mut contenders.compile(example))?.milliseconds;
        let remark = example.file_stem().map(|name| format!("{}, the slowest of {among}", name.display()));
        Ok(Sample { remark, ..milliseconds.into() })
    };
    let clang = move || {
        let mut command = Command::new(baseline::CLANG);
        command.args(baseline::PROBE_FLAGS).arg("-c").arg(baseline::source().join("probes.bpf.c"));
        Ok(contenders.scratch.run(command.arg("-o").arg(contenders.scratch.path("object.o")))?.milliseconds)
    };
    Comparison::new("compile an example without kernel types", "ms")
        .side("Aeonix", ours)
        .side("clang, on the C probes", clang)
        .at_most(0.1)
}

/// Of those that compile without BTF, the slowest by its best of three runs, and how many there are.
fn slowest_example(contenders: &Contenders) -> Result<(PathBuf, usize)> {
    let mut times = Vec::new();
    for entry in fs::read_dir(host::workspace().join("examples"))? {
        let example = entry?.path();
        let (mut without_types, mut best) = (contenders.compile(&example), f64::INFINITY);
        if host::read(without_types.args(["--btf", "/dev/null"])).is_ok() {
            for _ in 0..3 {
                best = best.min(contenders.scratch.run(&mut contenders.compile(&example))?.milliseconds);
            }
            times.push((best, example));
        }
    }
    let count = times.len();
    let slowest = times.into_iter().max_by(|one, other| one.0.total_cmp(&other.0));
    Ok((slowest.context("no example compiles without BTF")?.1, count))
}

fn size(contenders: &Contenders) -> Result<Sample> {
    let (program, stripped) = (contenders.program("aeonix-load"), contenders.scratch.path("stripped"));
    host::run(Command::new("strip").arg(&program).arg("-o").arg(&stripped))?;
    let (bytes, dynamic) =
        (fs::metadata(&stripped)?.len(), host::read(Command::new("readelf").arg("--dynamic").arg(program))?);
    let needed = dynamic.lines().filter(|line| line.contains("(NEEDED)"));
    let mut libraries: Vec<_> = needed.filter_map(|line| line.split(['[', ']']).nth(1)).collect();
    let remark = if libraries.is_empty() { "it needs no library" } else { "it needs only libc" };
    libraries.retain(|name| !name.starts_with("libc.so") && !name.starts_with("ld-linux"));
    let shortfall = (!libraries.is_empty()).then(|| format!("it needs {}", libraries.join(", ")));
    Ok(Sample { value: bytes as f64 / 1e6, remark: Some(remark.into()), shortfall })
}
