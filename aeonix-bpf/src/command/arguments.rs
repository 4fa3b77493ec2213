//! The command line.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use aeonix_bpf::flags::RunFlags;
use aeonix_bpf::inspect::Part;
use aeonix_bpf::script::{self, Invocation};
use aeonix_bpf::stages::Stage;
use aeonix_bpf::{Diagnostics, Kernel, Options, Source};
use aeonix_format::Build;
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, ValueEnum};

/// Compiles, checks and interprets Aeonix programs
#[derive(Parser)]
#[command(name = crate::NAME, version)]
pub enum Command {
    /// Compile a program to an eBPF object for aeonix-load
    Compile {
        #[command(flatten)]
        input: Input,
        /// Where to write, or `-` for standard output [default: FILE with the extension .o]
        #[arg(short, long, value_name = "OUT")]
        output: Option<PathBuf>,
        #[command(flatten)]
        code: Code,
        /// Print one stage's result instead of writing an object
        #[arg(long, value_name = "STAGE")]
        emit: Option<Stage>,
    },
    /// Report a program's errors and warnings, and write nothing
    Check {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        code: Code,
    },
    /// Interpret a program that has no hooks; this needs no root
    Run {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        optimisation: Optimisation,
        #[command(flatten)]
        flags: RunFlags,
    },
    /// Run the `#test` units of programs against made-up events; this needs no root
    Test {
        /// The programs' root files
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        libraries: Libraries,
        #[command(flatten)]
        target: CodeOptions,
    },
    /// Print a bpftrace script as Aeonix
    Translate {
        #[command(flatten)]
        input: Input,
        /// Where to write [default: standard output]
        #[arg(short, long, value_name = "OUT")]
        output: Option<PathBuf>,
        #[command(flatten)]
        target: CodeOptions,
    },
    /// Rewrite source files in the one style
    Fmt {
        /// The files, or `-` to filter standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Change nothing, and name the files that are not formatted
        #[arg(long)]
        check: bool,
    },
    /// Serve an editor by the Language Server Protocol, on standard input and output
    Lsp {
        #[command(flatten)]
        libraries: Libraries,
        #[command(flatten)]
        target: CodeOptions,
    },
    /// Show what an object will do, without running it
    Inspect {
        /// An object from `aeonix-bpf compile`
        object: PathBuf,
        /// What to print
        #[arg(long, value_name = "PART", value_delimiter = ',', default_value = "summary,code")]
        show: Vec<Part>,
    },
}

#[derive(Args)]
pub struct Input {
    /// The program's root file, or a bpftrace script (.bt)
    pub file: PathBuf,
    /// A bpftrace script's $1, $2 and so on
    #[arg(value_name = "PARAMETER")]
    parameters: Vec<OsString>,
    #[command(flatten)]
    libraries: Libraries,
}

#[derive(Args)]
pub struct Libraries {
    /// Look for linked modules in this directory too; may be repeated
    #[arg(short = 'L', value_name = "DIR")]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Code {
    #[command(flatten)]
    target: CodeOptions,
    #[command(flatten)]
    optimisation: Optimisation,
}

#[derive(Args)]
pub struct CodeOptions {
    /// Build `main` for exactly these hooks; may be repeated
    #[arg(short, long, value_name = "HOOK", value_delimiter = ',')]
    attach: Vec<String>,
    /// The processor to compile for: x86_64 or aarch64 [default: this machine's]
    #[arg(long, value_name = "NAME")]
    arch: Option<aeonix_format::Architecture>,
    /// Take the kernel's types from this file, or with its modules' from a copy of /sys/kernel/btf
    #[arg(long, value_name = "FILE")]
    btf: Option<PathBuf>,
    /// Take tracepoint formats from this copy of /sys/kernel/tracing
    #[arg(long, value_name = "DIR")]
    tracefs: Option<PathBuf>,
}

#[derive(Args)]
pub struct Optimisation {
    /// How an integer `dispatch` is lowered; the results are the same
    #[arg(long, value_name = "MODE", default_value = "tail-call")]
    dispatch: Dispatch,
    /// -O0 turns the optimiser off
    #[arg(short = 'O', value_name = "LEVEL", default_value_t = 1, value_parser = clap::value_parser!(u8).range(..=3))]
    level: u8,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Dispatch {
    /// Tail calls through a program array, where the kernel's limits allow
    TailCall,
    /// A tree of branches
    Branch,
}

impl Input {
    pub fn source(&self, options: &Options) -> Result<Source, Diagnostics> {
        let source = Source::file(&self.file, &self.libraries.directories);
        match self.parameters.first() {
            _ if script::is_script(&source) => self.translation(options, false),
            Some(word) => {
                let message = format!(
                    "unexpected argument '{}': only a bpftrace script takes parameters",
                    word.display()
                );
                Command::command().error(ErrorKind::UnknownArgument, message).exit()
            }
            None => Ok(source),
        }
    }

    /// Takes the file for a bpftrace script, and reports the warnings. Its headers are looked for where modules are.
    pub fn translation(&self, options: &Options, is_kept: bool) -> Result<Source, Diagnostics> {
        let invocation = Invocation {
            positional: self.parameters.iter().cloned().map(OsString::into_vec).collect(),
            directories: self.libraries.directories.clone(),
            environment: script::environment(),
            is_kept,
            ..Invocation::default()
        };
        let (source, warnings) = script::translate(&Source::file(&self.file, &[]), &invocation, options)?;
        warnings.report();
        Ok(source)
    }
}

impl Code {
    pub fn options(&self) -> Options {
        self.target.options().with_build(self.optimisation.build())
    }
}

impl CodeOptions {
    pub fn options(&self) -> Options {
        let kernel = Kernel::described(self.btf.clone(), self.tracefs.clone());
        let options = Options::default().with_kernel(kernel).with_architecture(self.arch.unwrap_or_default());
        if self.attach.is_empty() { options } else { options.with_attach(self.attach.clone()) }
    }
}

impl Optimisation {
    pub fn build(&self) -> Build {
        Build { optimise: self.level > 0, tail_calls: self.dispatch == Dispatch::TailCall }
    }
}
