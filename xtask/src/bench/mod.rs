//! `cargo xtask bench`: Aeonix beside hand-tuned C and bpftrace, on the running kernel.
//!
//! It builds as the user, then measures as root in a mount namespace of its own, where bpftrace can have the tracefs
//! that it needs. Every tracer is limited to a process that it starts. A missed target is only printed, but a wrong
//! answer from any contender is an error.

mod batches;
mod bpftrace;
mod code;
mod comparison;
mod contenders;
mod editor;
mod events;
mod jobs;
mod memory;
mod own_cost;
mod refusals;
mod running;
mod scale;
mod start;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use self::bpftrace::Bpftrace;
use self::comparison::Comparison;
use self::contenders::Contenders;
use crate::cargo::Programs;
use crate::{baseline, host, packages};

const WITH_TRACEFS: &str =
    r#"[ -e /sys/kernel/tracing/events ] || mount -t tracefs tracefs /sys/kernel/tracing; exec "$@""#;

#[derive(clap::Args)]
pub struct Options {
    /// Measure only the rows with one of these in their name
    #[arg(value_name = "TEXT,...", value_delimiter = ',')]
    filter: Vec<String>,
    /// How often each contender runs
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// A bpftrace to use in place of Debian unstable's
    #[arg(long, value_name = "PATH")]
    bpftrace: Option<PathBuf>,
    /// Leave bpftrace out, which takes most of the time
    #[arg(long, conflicts_with = "bpftrace")]
    no_bpftrace: bool,
    /// Measure the aeonix-bpf and aeonix-load in this folder, in place of a new release build
    #[arg(long, value_name = "FOLDER")]
    binaries: Option<PathBuf>,
    /// The folders of our commands and of the baseline, once they are built
    #[arg(long, hide = true, num_args = 2)]
    built: Vec<PathBuf>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    if let [commands, baseline] = &options.built[..] {
        return measure(options, commands, baseline).map(|()| ExitCode::SUCCESS);
    }
    let mut command = host::as_tracer("unshare")?;
    packages::install(&[packages::FOR_BASELINE, packages::FOR_BENCHMARK].concat())?;
    if options.bpftrace.is_none() && !options.no_bpftrace {
        bpftrace::fetch()?;
    }
    let commands = match &options.binaries {
        Some(folder) => folder.clone(),
        None => Programs::build_release()?.path("aeonix-load")?.with_file_name(""),
    };
    command.args(["--mount", "--propagation", "private", "sh", "-c", WITH_TRACEFS, "sh"]);
    command.arg(env::current_exe()?).arg("bench").arg("--built").arg(commands).arg(baseline::build()?);
    let status = command.args(env::args_os().skip(2)).status().context("cannot start `unshare`")?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn measure(options: &Options, commands: &Path, baseline: &Path) -> Result<()> {
    let bpftrace = (!options.no_bpftrace).then(|| Bpftrace::new(options.bpftrace.as_deref())).transpose()?;
    let contenders = Contenders::new(commands, baseline, bpftrace)?;
    let lists = [
        own_cost::comparisons,
        events::comparisons,
        start::comparisons,
        memory::comparisons,
        code::comparisons,
        scale::comparisons,
        refusals::comparisons,
        editor::comparisons,
    ];
    let all: Vec<_> = lists.into_iter().flat_map(|list| list(&contenders)).collect();
    let chosen = choose(&all, &options.filter)?;
    println!("{}. Medians, with the least and the greatest. Rounds: {}.\n", machine()?, options.rounds);
    println!("{}", comparison::HEADER);
    for comparison in chosen {
        let rows = comparison.run(options.rounds.into());
        print!("{}", rows.with_context(|| format!("cannot measure \"{}\"", comparison.name))?);
    }
    Ok(())
}

fn choose<'a, 'b>(all: &'a [Comparison<'b>], filter: &[String]) -> Result<Vec<&'a Comparison<'b>>> {
    let names: Vec<_> = all.iter().map(|comparison| comparison.name.as_str()).collect();
    for text in filter {
        let is_known = names.iter().any(|name| name.contains(text));
        ensure!(is_known, "no row has \"{text}\" in its name. The rows are:\n  {}", names.join("\n  "));
    }
    let is_chosen = |name: &str| filter.is_empty() || filter.iter().any(|text| name.contains(text));
    Ok(all.iter().filter(|comparison| is_chosen(&comparison.name)).collect())
}

fn machine() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("an unknown CPU", |(_, model)| model);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version = release.trim().split('-').next().unwrap_or_default();
    Ok(format!("{} CPUs of {model}, Linux {version}", thread::available_parallelism()?))
}
