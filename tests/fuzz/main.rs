//! Generates programs and checks that the kernel runs each as the interpreter does, however it is built.
//! `cargo xtask fuzz` starts it, and `docs/testing.md` describes it.

mod case;
mod draft;
#[cfg(test)]
mod formatting;
mod generate;
mod report;
mod transcript;

use std::collections::HashSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use aeonix_format::Architecture;
use aeonix_loader::Loader;
use anyhow::{Context, Result};
use clap::Parser;

use crate::case::{BUILDS, Case, Failure};
use crate::generate::{Program, generate};

const PROGRESS_PERIOD: Duration = Duration::from_secs(20);

/// After this many, a run ends early: more would only repeat the same faults.
const MOST_FAILURES: u64 = 20;

#[derive(Parser)]
struct Options {
    /// The first program's seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many programs
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// How many programs to work on at once [default: twice the CPUs, since the kernel makes each wait]
    #[arg(long)]
    jobs: Option<usize>,
    /// Run only the default build of each program
    #[arg(long)]
    brief: bool,
    /// The architecture whose programs to prepare
    #[arg(long, default_value_t)]
    arch: Architecture,
    /// Only print the programs
    #[arg(long)]
    print: bool,
    /// Only compile and interpret the programs, into the folder of --cases
    #[arg(long, requires = "cases")]
    prepare: bool,
    /// Take the programs that are prepared there, which spares an emulator the compiling
    #[arg(long, value_name = "FOLDER")]
    cases: Option<PathBuf>,
    /// Also write each failure there, as a file test
    #[arg(long, value_name = "FOLDER")]
    failures: Option<PathBuf>,
}

struct Progress {
    started: u64,
    agreed: u64,
    failed: u64,
    with_hooks: u64,
    loads: usize,
    /// Only the first failure of each kind is shrunk.
    kinds: HashSet<String>,
    shown: Instant,
}

static ARCHITECTURE: OnceLock<Architecture> = OnceLock::new();

/// The one that programs are generated and compiled for.
fn architecture() -> Architecture {
    ARCHITECTURE.get().copied().unwrap_or_default()
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    ARCHITECTURE.get_or_init(|| options.arch);
    if options.print {
        (0..options.count)
            .for_each(|index| println!("{}", generate(options.seed.wrapping_add(index)).draft.source()));
        return Ok(ExitCode::SUCCESS);
    }
    let started = Instant::now();
    let progress = Mutex::new(Progress {
        started: 0,
        agreed: 0,
        failed: 0,
        with_hooks: 0,
        loads: 0,
        kinds: HashSet::new(),
        shown: started,
    });
    // A panic of the compiler or the loader is reported as its program's failure, and not again while that shrinks.
    let print_panic = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if panic.location().is_none_or(|location| location.file().starts_with("tests/")) {
            print_panic(panic);
        }
    }));
    let jobs = options.jobs.unwrap_or_else(|| 2 * thread::available_parallelism().map_or(1, usize::from));
    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs.max(1)).map(|_| scope.spawn(|| work(&options, &progress))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().ok().context("the fuzzer itself panicked")?)
    })?;
    if options.prepare {
        return Ok(ExitCode::SUCCESS);
    }

    let Progress { agreed, failed, with_hooks, loads, .. } = *progress.lock().unwrap();
    let (count, seed, seconds) = (options.count, options.seed, started.elapsed().as_secs());
    println!(
        "{agreed} of {count} programs from seed {seed} agree, {failed} failed \
         ({with_hooks} with hooks, {loads} objects, {seconds} s)"
    );
    Ok(if agreed == count { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn work(options: &Options, progress: &Mutex<Progress>) -> Result<()> {
    let mut loader = None;
    while let Some(seed) = next_seed(options, progress) {
        let program = generate(seed);
        // A program that could not be prepared is compiled again, which reports why.
        let prepared = options
            .cases
            .as_ref()
            .filter(|_| !options.prepare)
            .and_then(|folder| Case::load(folder, seed).ok());
        let case = prepared.map_or_else(|| Case::new(&program, &BUILDS), Ok);
        if let Some(folder) = options.cases.as_ref().filter(|_| options.prepare) {
            fs::create_dir_all(folder)?;
            case.map_or(Ok(()), |case| case.save(folder, seed))?;
            continue;
        }
        let case = if options.brief { case.map(Case::into_default_build) } else { case };
        let loader = loader.get_or_insert_with(Loader::new);
        match case.and_then(|case| case.run(&program, loader).map(|()| case.objects.len())) {
            Ok(loads) => {
                let mut progress = progress.lock().unwrap();
                progress.agreed += 1;
                progress.loads += loads;
                progress.with_hooks += u64::from(!program.calls.is_empty());
            }
            Err(failure) => fail(options, progress, (seed, program), failure, loader)?,
        }
    }
    Ok(())
}

fn next_seed(options: &Options, progress: &Mutex<Progress>) -> Option<u64> {
    let mut progress = progress.lock().unwrap();
    if progress.shown.elapsed() > PROGRESS_PERIOD && !options.prepare {
        progress.shown = Instant::now();
        println!("{} agree so far, {} failed", progress.agreed, progress.failed);
    }
    if progress.started == options.count || progress.failed >= MOST_FAILURES {
        return None;
    }
    progress.started += 1;
    Some(options.seed.wrapping_add(progress.started - 1))
}

fn fail(
    options: &Options,
    progress: &Mutex<Progress>,
    (seed, program): (u64, Program),
    failure: Failure,
    loader: &mut Loader,
) -> Result<()> {
    println!("seed {seed}: {}", failure.kind);
    let is_first = {
        let mut progress = progress.lock().unwrap();
        progress.failed += 1;
        progress.kinds.insert(failure.kind.clone())
    };
    if is_first {
        let (program, failure) = report::shrink(program, failure, loader);
        let file = report::file_test(&program)?;
        let shown: String = file.lines().take(80).map(|line| format!("    {line:.400}\n")).collect();
        println!("\nseed {seed}, shrunk: {}\n\n{shown}", report::describe(&failure));
        if let Some(folder) = &options.failures {
            let path = folder.join(format!("{seed}.ax"));
            fs::create_dir_all(folder)
                .and_then(|()| fs::write(&path, file))
                .context("cannot keep the failure")?;
            println!("It is in {}.\n", path.display());
        }
    }
    Ok(())
}
