//! `cargo xtask fuzz`: builds the fuzzer of `tests/fuzz`, and runs it on this kernel or in VMs.

use std::process::{Command, ExitCode};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{io, thread};

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::cargo::Programs;
use crate::host;
use crate::kernels::{self, Kernel};
use crate::vm::{self, Image};

#[derive(clap::Args)]
pub struct Options {
    /// How many programs
    #[arg(long, default_value_t = 1000)]
    count: u64,
    /// The first program's seed; the others follow it [default: a new one]
    #[arg(long)]
    seed: Option<u64>,
    /// Run them in a VM, not on the running kernel
    #[arg(long, value_name = "6.1|6.12|unstable|PATH")]
    kernel: Option<String>,
    /// The architecture. Another than this machine's is always a VM
    #[arg(long, default_value = Arch::HOST.name())]
    arch: Arch,
    /// How many programs to work on at once
    #[arg(long)]
    jobs: Option<usize>,
    /// Only print the programs
    #[arg(long)]
    print: bool,
}

/// How many programs one boot takes. Their objects lie in the VM's memory.
const BATCH: u64 = 500;

pub fn run(options: &Options) -> Result<ExitCode> {
    let seed = options.seed.unwrap_or(SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as u64);
    let programs = Programs::build()?;
    let (fuzzer, arguments) = (programs.path("fuzz")?, options.arguments(seed, options.count));
    if options.print {
        return host::run(Command::new(fuzzer).args(arguments).arg("--print")).map(|()| ExitCode::SUCCESS);
    }
    let agrees = match options.kernel.as_deref().or((!options.arch.is_host()).then_some(kernels::DEFAULT)) {
        Some(kernel) => run_in_vms(options, seed, &programs, kernel)?,
        None => {
            let mut command = host::as_tracer(fuzzer)?;
            command.args(arguments).arg("--failures").arg(host::target().join("fuzz"));
            command.status().context("cannot start the fuzzer")?.success()
        }
    };
    Ok(if agrees { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Options {
    fn arguments(&self, seed: u64, count: u64) -> Vec<String> {
        let jobs = self.jobs.map(|jobs| format!("--jobs={jobs}"));
        [format!("--seed={seed}"), format!("--count={count}"), format!("--arch={}", self.arch.name())]
            .into_iter()
            .chain(jobs)
            .collect()
    }
}

/// An emulated machine keeps about one core busy, so there is one for each. No batch starts after one has failed.
fn run_in_vms(options: &Options, seed: u64, programs: &Programs, kernel: &str) -> Result<bool> {
    vm::set_up(options.arch)?;
    let (kernel, guests) = (Kernel::get(kernel, options.arch)?, Programs::build_for(options.arch)?);
    let (next, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
    let work = || -> Result<()> {
        while let start = next.fetch_add(BATCH, Relaxed)
            && start < options.count
            && !has_failed.load(Relaxed)
        {
            let count = BATCH.min(options.count - start);
            let verdict =
                run_batch(options.arguments(seed.wrapping_add(start), count), [programs, &guests], &kernel);
            has_failed.fetch_or(!matches!(verdict, Ok(true)), Relaxed);
            verdict?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().ok().context("a VM's thread panicked")?)
    })?;
    let agrees = !has_failed.into_inner();
    if agrees && options.count > BATCH {
        println!("All {} programs from seed {seed} agree.", options.count);
    }
    Ok(agrees)
}

fn run_batch(arguments: Vec<String>, [programs, guests]: [&Programs; 2], kernel: &Kernel) -> Result<bool> {
    let cases = host::scratch_in(&host::target())?;
    let mut prepare = Command::new(programs.path("fuzz")?);
    host::run(prepare.args(&arguments).args(["--prepare", "--cases"]).arg(cases.path()))?;
    let mut image = Image::new(guests)?;
    image.add("/cases".as_ref(), cases.path())?;
    let command = [vec!["fuzz".to_owned(), "--cases=/cases".to_owned()], arguments].concat();
    Ok(vm::execute(kernel, image, &command, &mut io::stdout())? == 0)
}
