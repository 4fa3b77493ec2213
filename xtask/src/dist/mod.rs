//! `cargo xtask dist`: a tarball and a Debian package of the release.

mod archives;
mod contents;
mod installs;
mod usage;

use std::process::ExitCode;

use anyhow::Result;

use self::archives::Archives;
use self::installs::Way;
use crate::cargo::Programs;
use crate::tally::Tally;
use crate::{host, packages, vm};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// Then install in these ways, or in all, and compile and trace with each in a VM
    #[arg(long, value_name = "WAY,...", value_delimiter = ',', num_args = 0..=1)]
    #[arg(default_missing_value = "tarball,deb,git,crates")]
    check: Vec<Way>,
    /// Build without optimisation, which is quicker
    #[arg(long)]
    debug: bool,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    packages::install(packages::FOR_DIST)?;
    let programs = if options.debug { Programs::build()? } else { Programs::build_release_with_library()? };
    let archives = Archives::build(&programs, &host::target().join("dist"))?;
    println!("{}\n{}", archives.tarball.display(), archives.deb.display());
    if options.check.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    vm::set_up()?;
    let mut tally = Tally::default();
    installs::check(&options.check, &archives, options.debug, &Programs::build()?, &mut tally);
    Ok(tally.finish())
}

/// Packs the programs that the tests run, and installs both archives. Cargo's two ways would each build all anew.
pub fn test(programs: &Programs, tally: &mut Tally) -> Result<()> {
    let folder = host::scratch_in(&host::target())?;
    let archives = Archives::build(programs, folder.path())?;
    installs::check(&[Way::Tarball, Way::Deb], &archives, true, programs, tally);
    Ok(())
}
