//! `cargo xtask`: sets a machine up, and builds, tests and shows Aeonix on it.

mod arch;
mod archive;
mod ax_lint;
mod baseline;
mod bench;
mod c_lint;
mod cargo;
mod cross;
mod demo;
mod description;
mod dist;
mod fuzz;
mod go_lint;
mod host;
mod kernels;
mod packages;
mod prometheus;
mod stages;
mod stock;
mod suite;
mod syscalls;
mod tally;
mod test;
mod vm;

use std::process::ExitCode;

use clap::Parser;

/// Builds, tests and shows Aeonix.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build Aeonix, compile an example and trace a command with it
    Demo,
    /// Install what the tests need, then run the lints and every test
    Test(test::Options),
    /// Run the kernel tests, or a command, in a virtual machine
    Vm(vm::Options),
    /// Check that a kernel runs generated programs as the interpreter does
    Fuzz(fuzz::Options),
    /// Measure Aeonix beside hand-tuned C and bpftrace, on the running kernel
    Bench(bench::Options),
    /// Build a tarball and a Debian package for each architecture
    Dist(dist::Options),
    /// Write the compiler's table of system calls anew, from the default test kernel
    Syscalls,
    /// What a virtual machine runs once it has booted
    #[command(hide = true)]
    Guest,
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test(options) => test::run(&options),
        Task::Vm(options) => vm::run(&options),
        Task::Fuzz(options) => fuzz::run(&options),
        Task::Bench(options) => bench::run(&options),
        Task::Dist(options) => dist::run(&options),
        Task::Syscalls => syscalls::run(),
        Task::Guest => vm::guest::run(),
    };
    result.unwrap_or_else(|error| {
        eprintln!("xtask: error: {error:#}");
        ExitCode::FAILURE
    })
}
