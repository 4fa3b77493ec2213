//! `cargo xtask test`: the set-up, then every stage of the checks.

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;

use crate::arch::Arch;
use crate::cargo::{self, Programs};
use crate::kernels::{self, Kernel};
use crate::suite::Suite;
use crate::tally::{self, Tally};
use crate::{ax_lint, c_lint, dist, go_lint, host, packages, vm};

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests with one of these in their name
    #[arg(value_name = "TEXT,...")]
    filter: Option<String>,
    /// Run only these stages [default: all but `local`]
    #[arg(long, value_name = "STAGE,...", value_delimiter = ',', value_parser = stages())]
    on: Vec<String>,
    /// Run the stages that take no kernel's time: lint, unit and interpreter
    #[arg(long, conflicts_with = "on")]
    quick: bool,
}

const QUICK_STAGES: [&str; 3] = ["lint", "unit", "interpreter"];

/// The stage with the tests that depend on the architecture, where that is not this machine's.
const ARM: &str = "arm64";

fn stages() -> PossibleValuesParser {
    let stages = ["lint", "unit", "dist", "interpreter", "local", ARM];
    PossibleValuesParser::new(stages.into_iter().chain(kernels::VERSIONS))
}

impl Options {
    fn names(&self, stage: &str) -> bool {
        self.on.iter().any(|name| name == stage)
    }

    /// Whether to run a stage that has no tests for a filter to choose from.
    fn runs_whole(&self, stage: &str) -> bool {
        self.names(stage) || self.includes(stage) && self.filter.is_none()
    }

    fn runs_suite(&self) -> bool {
        ["interpreter", "local", ARM].into_iter().chain(kernels::VERSIONS).any(|stage| self.includes(stage))
    }

    /// The tests strain a kernel enough to meet its bugs, so the running one is used only on request.
    fn includes(&self, stage: &str) -> bool {
        match self.on.is_empty() {
            true if self.quick => QUICK_STAGES.contains(&stage),
            true => stage != "local",
            false => self.names(stage),
        }
    }
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let (kernels, others) = set_up(options)?;
    let mut tally = Tally::default();
    if options.runs_whole("lint") {
        lint(&mut tally);
    }
    if options.includes("unit") {
        let mut command =
            cargo::command(&["test", "--workspace", "--exclude", "aeonix-tests", "--no-fail-fast"]);
        command.arg("--").args(options.filter.iter().flat_map(|filter| filter.split(',')));
        tally.stage("unit", |output| tally::stream(&mut command, output));
    }
    if options.runs_whole("dist") {
        for arch in [Arch::HOST].into_iter().chain(others.iter().map(|kernel| kernel.arch)) {
            let packed = dist::test(arch, &mut tally);
            tally.check(&arch.qualify("dist"), packed);
        }
    }
    if options.runs_suite() {
        match Programs::build() {
            Ok(programs) => run_suite(
                Suite::new(programs, options.filter.clone()),
                options,
                [&kernels, &others],
                &mut tally,
            ),
            Err(error) => tally.check("build", Err(error)),
        }
    }
    Ok(tally.finish())
}

/// Installs and fetches all that the chosen stages need, so that any question comes at the start. It gives this
/// architecture's kernels, and the other's.
fn set_up(options: &Options) -> Result<(Vec<Kernel>, Vec<Kernel>)> {
    let versions: Vec<_> =
        kernels::VERSIONS.into_iter().filter(|version| options.includes(version)).collect();
    let other = Some(Arch::Aarch64).filter(|arch| options.includes(ARM) && !arch.is_host());
    let needs = [
        (options.runs_whole("lint"), packages::FOR_BASELINE),
        (options.runs_whole("lint"), packages::FOR_LINT),
        (options.runs_whole("dist"), packages::FOR_DIST),
        (options.includes("interpreter"), packages::FOR_INTERPRETER_TESTS),
        (options.includes("local") || !versions.is_empty() || other.is_some(), packages::FOR_KERNEL_TESTS),
        (other.is_some(), packages::for_building(Arch::Aarch64)),
    ];
    let needed = needs.into_iter().filter(|(needed, _)| *needed).flat_map(|(_, packages)| packages);
    packages::install(&needed.copied().collect::<Vec<_>>())?;
    // Every run of the suite takes its kernel description from a VM.
    if options.runs_suite() || options.runs_whole("dist") {
        [Arch::HOST].into_iter().chain(other).try_for_each(vm::set_up)?;
    }
    let kernels = versions.into_iter().map(|version| Kernel::get(version, Arch::HOST));
    let others = other.into_iter().map(|arch| Kernel::get(kernels::DEFAULT, arch));
    Ok((kernels.collect::<Result<_>>()?, others.collect::<Result<_>>()?))
}

fn lint(tally: &mut Tally) {
    println!("\n== lint");
    let rustfmt = ["fmt", "--all", "--check"];
    let clippy = ["clippy", "--workspace", "--all-targets", "--", "-D", "warnings"];
    for (component, arguments) in [("rustfmt", &rustfmt[..]), ("clippy", &clippy[..])] {
        let result = host::read(&mut cargo::command(&[arguments[0], "--version"]))
            .with_context(|| format!("install it with `rustup component add {component}`"))
            .and_then(|_| host::run(&mut cargo::command(arguments)));
        tally.check(component, result);
    }
    tally.check("aeonix-bpf fmt", ax_lint::check_format());
    tally.check("clang-format", c_lint::check_format());
    tally.check("clang-tidy", c_lint::lint());
    tally.check("gofmt", go_lint::check_format());
    tally.check("go vet", go_lint::lint());
}

fn run_suite(suite: Suite, options: &Options, [kernels, others]: [&[Kernel]; 2], tally: &mut Tally) {
    if options.includes("interpreter") {
        tally.stage("interpreter", |output| suite.run_without_kernel(output));
    }
    if options.includes("local") {
        tally.stage("local", |output| suite.run_locally(output));
    }
    suite.run_in_vms(kernels, others, tally);
}
