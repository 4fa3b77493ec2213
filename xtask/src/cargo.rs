//! Builds the workspace's programs.

use std::collections::HashMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::arch::Arch;
use crate::{cross, host};

/// A cargo command in the workspace.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args(arguments).current_dir(host::workspace());
    command
}

/// Freshly built programs, by name.
pub struct Programs {
    pub arch: Arch,
    paths: HashMap<String, PathBuf>,
}

impl Programs {
    /// Builds the libraries, commands, examples and test suite. Asking for the whole workspace and a test turns on the same
    /// features as `cargo test --workspace` does, so that no dependency is built twice.
    pub fn build() -> Result<Programs> {
        Programs::build_for(Arch::HOST)
    }

    pub fn build_for(arch: Arch) -> Result<Programs> {
        Programs::build_with(
            command(&["build", "--workspace", "--lib", "--bins", "--examples", "--test", "suite"]),
            arch,
        )
    }

    /// Builds the two commands as users get them.
    pub fn build_release() -> Result<Programs> {
        Programs::build_with(command(&["build", "--release", "--bins"]), Arch::HOST)
    }

    /// The same, with the C library beside them.
    pub fn build_release_with_library(arch: Arch) -> Result<Programs> {
        let packages = ["aeonix-bpf", "aeonix-loader", "aeonix-c"].map(|name| format!("--package={name}"));
        let mut build = command(&["build", "--release"]);
        build.args(packages);
        Programs::build_with(build, arch)
    }

    fn build_with(mut build: Command, arch: Arch) -> Result<Programs> {
        if !arch.is_host() {
            cross::configure(&mut build, arch)?.args(["--target", &arch.rust_target()]);
        }
        build.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit());
        let output = build.output().context("cannot start cargo")?;
        ensure!(output.status.success(), "the build failed");
        let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
        let programs = messages
            .map_while(Result::ok)
            .filter(|message| message["target"]["kind"][0] != "example")
            .filter_map(|message| {
                Some((message["target"]["name"].as_str()?.into(), message["executable"].as_str()?.into()))
            });
        Ok(Programs { arch, paths: programs.collect() })
    }

    pub fn path(&self, name: &str) -> Result<&Path> {
        Ok(self.paths.get(name).with_context(|| format!("cargo built no program named {name}"))?)
    }

    /// The folder with all of them but the suite.
    pub fn folder(&self) -> Result<&Path> {
        self.path("workload")?.parent().context("cargo gave a program without a folder")
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Path)> {
        self.paths.iter().map(|(name, path)| (name.as_str(), path.as_path()))
    }
}
