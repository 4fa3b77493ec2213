//! Checks the Go program that the tests trace.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::host;

const PROGRAM: &str = "tests/programs/server.go";

pub fn check_format() -> Result<()> {
    let changes = host::read(Command::new("gofmt").arg("-d").arg(host::workspace().join(PROGRAM)))?;
    ensure!(changes.is_empty(), "`gofmt` would change:\n{changes}");
    Ok(())
}

pub fn lint() -> Result<()> {
    host::run(Command::new("go").arg("vet").arg(host::workspace().join(PROGRAM)))
}
