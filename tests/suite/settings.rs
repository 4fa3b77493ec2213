//! The suite's command line, and the places that follow from it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, OnceLock};

use aeonix_bpf::{Kernel, Options};
use aeonix_format::Architecture;
use clap::Parser;

#[derive(Parser)]
#[command(name = "suite")]
pub struct Settings {
    /// Run the tests that need a kernel, in place of those that do not
    #[arg(long)]
    pub kernel: bool,
    /// Leave out the tests that need only one kernel, and all builds but the default, since another run has them
    #[arg(long, requires = "kernel")]
    pub brief: bool,
    /// Run only the tests that need a machine with many possible CPUs
    #[arg(long, requires = "kernel")]
    pub many_cpus: bool,
    /// Run only the tests that depend on the architecture
    #[arg(long, requires = "kernel")]
    pub dependent: bool,
    /// The architecture to prepare for
    #[arg(long, requires = "prepare", default_value_t)]
    pub arch: Architecture,
    /// Where its library and examples are, if not with the programs
    #[arg(long, requires = "prepare", value_name = "FOLDER")]
    pub built: Option<PathBuf>,
    /// Only compile the file tests' objects
    #[arg(long, requires = "objects")]
    pub prepare: bool,
    /// Where the prepared objects are
    #[arg(long, value_name = "FOLDER")]
    pub objects: Option<PathBuf>,
    /// The `btf` and `tracefs` of the kernel to compile for; without it, the running kernel's
    #[arg(long, value_name = "FOLDER")]
    pub description: Option<PathBuf>,
    /// Where `prometheus` and `promtool` are; without it, on the PATH
    #[arg(long, value_name = "FOLDER")]
    pub prometheus: Option<PathBuf>,
    /// Where the built programs are; without it, they are built first
    #[arg(long, value_name = "FOLDER")]
    programs: Option<PathBuf>,
    /// The folder with tests/ and examples/
    #[arg(long, value_name = "FOLDER", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/.."))]
    root: PathBuf,
    /// Serve another run of the suite as its loader
    #[arg(long, hide = true)]
    pub worker: bool,
    #[command(flatten)]
    pub libtest: libtest_mimic::Arguments,
}

pub fn settings() -> &'static Settings {
    static SETTINGS: LazyLock<Settings> = LazyLock::new(Settings::parse);
    &SETTINGS
}

impl Settings {
    pub fn is_run_by_xtask(&self) -> bool {
        self.programs.is_some()
    }

    /// The flags that make `aeonix-bpf` compile for the described kernel.
    pub fn compiler_flags(&self) -> Vec<String> {
        let flags = |folder: &PathBuf| {
            ["btf", "tracefs"].map(|name| format!("--{name}={}", folder.join(name).display()))
        };
        self.description.iter().flat_map(flags).chain([format!("--arch={}", self.arch)]).collect()
    }

    /// The same for the compiler as a library.
    pub fn compiler_options(&self) -> Options {
        // Clones share what has been read.
        static KERNEL: OnceLock<Kernel> = OnceLock::new();
        let part = |name| self.description.as_ref().map(|folder| folder.join(name));
        Options::default()
            .with_kernel(KERNEL.get_or_init(|| Kernel::described(part("btf"), part("tracefs"))).clone())
    }

    pub fn root(&self) -> PathBuf {
        self.root.canonicalize().expect("the folder of --root should exist")
    }

    /// The folder with `aeonix-bpf`, `aeonix-load` and `workload`.
    pub fn programs(&self) -> &Path {
        static BUILT: LazyLock<PathBuf> = LazyLock::new(build_programs);
        self.programs.as_deref().unwrap_or_else(|| &BUILT)
    }
}

/// Cargo does not build other packages' programs for a test, and old ones would give wrong verdicts.
fn build_programs() -> PathBuf {
    let suite = env::current_exe().expect("the suite should know its own path");
    let folder = suite.ancestors().nth(2).expect("the suite should be in cargo's deps folder");
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["build", "--quiet", "--workspace", "--lib", "--bins", "--examples", "--test", "suite"])
        .current_dir(settings().root());
    if folder.ends_with("release") {
        cargo.arg("--release");
    }
    assert!(cargo.status().is_ok_and(|status| status.success()), "cannot build the programs");
    folder.to_owned()
}
